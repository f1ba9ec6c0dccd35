"""What each make of water heater has to tell and to do. None touches the appliance's own thermostat."""

from dataclasses import dataclass
from typing import ClassVar

from drivers.appliance import Driver


@dataclass(frozen=True)
class ElementState:
    """None is a value that this device does not give."""

    power_w: float | None
    energy_wh: float | None = None
    temperature_c: float | None = None
    on: bool | None = None
    """A relay's contact."""
    hot: bool = False
    """It says itself that the water is hot."""
    fault: str | None = None


class Element(Driver):
    """A heating rod, or the relay before one."""

    on_off: ClassVar[bool]
    renew_s: float
    """How often a command must be renewed."""

    async def poll(self) -> ElementState:
        raise NotImplementedError

    async def arm(self) -> None:
        """Prepare for the loss of the board or of power. It comes before any command."""

    async def heat(self, watts: float) -> None:
        """Infinity is all that it takes."""
        raise NotImplementedError
