"""What each make of charger has to tell and to do."""

import asyncio
from dataclasses import dataclass
from typing import ClassVar

from drivers.appliance import Driver, Surroundings

VOLTS = 230.0
_NOTICE_S = 5.0


@dataclass(frozen=True)
class BoxState:
    """None is a value that this charger does not give."""

    plugged: bool
    charging: bool
    power_w: float | None = None
    energy_wh: float | None = None
    phase_amps: tuple[float, ...] = ()
    rated_amps: float | None = None
    limit_amps: float | None = None
    """Our limit, as it reads back."""
    armed: bool = True
    """Whether its fail-safe is as `arm` left it."""
    epoch: int = 0
    """Changes whenever the charger is known to have dropped its limit."""
    fault: str | None = None
    blind: bool = False
    """It is starting or out of service, and so may not see a car that is there."""


class Box(Driver):
    """Currents are per phase. Nothing here ever switches phases."""

    wears: ClassVar[bool] = False
    """Whether a new limit may be a write to flash."""
    renewal_wears: ClassVar[bool] = False
    renew_s: float
    """How often a limit must be renewed."""
    _around: Surroundings

    async def poll(self) -> BoxState:
        raise NotImplementedError

    async def arm(self, fallback_amps: float) -> None:
        """Set the fail-safe. It comes before any limit."""

    async def limit(self, amps: float) -> None:
        raise NotImplementedError

    async def renew(self, amps: float) -> None:
        await self.limit(amps)

    async def wake(self, amps: float) -> None:
        """A charger that cannot drop its pilot signal can only make its offer anew."""
        await self.limit(0.0)
        await asyncio.sleep(0.0 if self._around.stepped else _NOTICE_S)
        await self.limit(amps)

    async def try_expiry(self, state: BoxState, amps: float, watts: float) -> None:
        """While `unproven`, this is called in place of any limit. At `amps` the car would take `watts`."""
