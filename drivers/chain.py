"""Walks a SunSpec device's chain of models."""

from dataclasses import dataclass

from drivers.errors import DeviceError, Silent
from drivers.points import Kind, Point
from drivers.registers import Registers

MOST_MODELS = 256
_BASES = (40000, 0, 50000)
_MARKER = [0x5375, 0x6E53]
_END = 0xFFFF


@dataclass(frozen=True)
class Model:
    """Where one SunSpec model lies in a device."""

    id: int
    address: int
    length: int
    unit: int | None = None

    def point(self, offset: int, kind: Kind = "u16", factor: int | None = None) -> Point:
        """Offsets count from the model's ID register. Check `reaches` first."""
        scale_factor = None if factor is None else self.address + factor
        return Point(self.address + offset, kind, scale_factor=scale_factor, unit=self.unit)

    def reaches(self, offset: int) -> bool:
        return offset <= self.length + 1


async def find_base(registers: Registers, unit: int | None = None) -> int | None:
    for base in _BASES:
        try:
            if await registers.read_if_there(base, 2, "holding", unit) == _MARKER:
                return base
        except Silent:
            # Silence at the usual place is nearly always a silent device, and not worth three time-outs.
            if base == _BASES[0]:
                raise
    return None


async def walk(registers: Registers, unit: int | None = None) -> list[Model]:
    """Unknown models are listed too. A chain that breaks off without its end marker ends there."""
    base = await find_base(registers, unit)
    if base is None:
        raise DeviceError(
            "It has no SunSpec marker at 40000, 0 or 50000; check the unit, switch on SunSpec in the device, "
            "or let `coopgrid probe` look for another driver."
        )
    models: list[Model] = []
    address = base + 2
    while address + 2 <= 0x10000:
        header = await registers.read_if_there(address, 2, "holding", unit)
        if header is None or header[0] in (0, _END) or address + 2 + header[1] > 0x10000:
            break
        if len(models) == MOST_MODELS:
            raise DeviceError(f"Its SunSpec chain has over {MOST_MODELS} models; check the unit and driver.")
        models.append(Model(header[0], address, header[1], unit))
        address += 2 + header[1]
    if not models:
        raise DeviceError("Its SunSpec chain is empty; let `coopgrid probe` look for another driver.")
    return models
