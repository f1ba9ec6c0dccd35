"""Fronius GEN24 and Verto: SunSpec, with the meter on a unit of its own.

Power goes in steps of 10 W. Its grid-charging register is part of each command to charge, and no ban of the
owner's. The maker's manual says that any Modbus message restarts the revert timer, though one measurement found
that only a new limit does.
"""

from drivers.inverters.sunspec import SunSpec


class Fronius(SunSpec):
    """Known to be a Fronius, whatever it calls itself."""

    meter_unit = 200

    @property
    def is_fronius(self) -> bool:
        return True


DEVICE = Fronius
