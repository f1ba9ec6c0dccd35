"""What goes into a house (`Command`, `Limits`) and what comes out (`State`)."""

import math
from typing import NamedTuple

import msgspec


class Command(NamedTuple):
    """Steer the grid power to `grid_w`, with battery power kept from `low_w` to `high_w`.

    At the AC or feed-in limit the battery gives way to PV, and stores the excess as far as `low_w` allows.
    """

    low_w: float = -math.inf
    high_w: float = math.inf
    grid_w: float = 0.0
    grid_charging: bool = True  # otherwise the battery takes no more than the PV gives
    output_w: float = math.inf  # the battery gives only what PV leaves of this
    pv_w: float = math.inf  # the array is held to this
    ac_w: float = math.inf  # an AC limit of the command's own
    battery_first: bool = False  # at a limit, PV gives way to the battery
    plus_pv: bool = False  # the battery takes all PV on top of the range

    @classmethod
    def fixed(cls, battery_w: float) -> "Command":
        return cls(battery_w, battery_w)

    def without_pv(self) -> "Command":
        """The same command to an inverter that has no panels of its own."""
        return Command(self.low_w, self.high_w, self.grid_w, self.grid_charging)


class Limits(NamedTuple):
    """Settings of the inverter, which outrank any command and never lapse."""

    charge_w: float = math.inf
    discharge_w: float = math.inf
    floor_wh: float | None = None  # None leaves the bench file's floor_percent, or ceiling_percent
    ceiling_wh: float | None = None
    refill_w: float = 0.0  # drawn from the grid while the battery is under `floor_wh`
    grid_w: float = 0.0  # what self-consumption aims for
    feed_in_w: float | None = None  # None leaves the bench file's feed_in_kw


class State(msgspec.Struct, frozen=True):
    """The truth about a house. `load_w` is the household's own, without the other equipment's."""

    now: float
    grid_w: float
    battery_w: float
    pv_w: float
    load_w: float
    stored_wh: float
    commanded: bool
    power_cut: bool
    import_wh: float
    export_wh: float
    charged_wh: float
    discharged_wh: float
    pv_wh: float
    load_wh: float
    sun_w: float = 0.0  # what the roof could give
    pv_lost_wh: float = 0.0
    standby_wh: float = 0.0
    diverter_w: float = 0.0
    diverted_wh: float = 0.0
    tank_wh: float = 0.0
    second_w: float = 0.0
    second_stored_wh: float = 0.0
    second_charged_wh: float = 0.0
    second_discharged_wh: float = 0.0
    dark: bool = False
    dark_s: float = 0.0
    unserved_wh: float = 0.0
    car_plugged: bool = False
    car_w: float = 0.0
    car_wh: float = 0.0
    car_wanted_wh: float = 0.0
    car_short_wh: float = 0.0  # what it lacked when it left, over all its stays
    heater_w: float = 0.0
    heated_wh: float = 0.0
    water_wh: float = 0.0
    cold_wh: float = 0.0  # hot water that was wanted and not there

    def towards(self, later: "State", now: float) -> "State":
        """The state at a time before `later`, given that no power changes in between."""
        share = (now - self.now) / (later.now - self.now) if later.now > self.now else 0.0
        totals = {
            name: getattr(self, name) + share * (getattr(later, name) - getattr(self, name))
            for name in _TOTALS
        }
        return msgspec.structs.replace(self, now=now, **totals)


_TOTALS = tuple(name for name in State.__struct_fields__ if name.endswith(("_wh", "_s")))
