"""Fronius GEN24 and Verto: SunSpec, with the meter on a unit of its own."""

from drivers.inverters.sunspec import SunSpec


class Fronius(SunSpec):
    """Known to be a Fronius, whatever it calls itself."""

    meter_unit = 200

    @property
    def is_fronius(self) -> bool:
        return True


DEVICE = Fronius
