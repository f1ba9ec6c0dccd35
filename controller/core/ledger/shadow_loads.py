"""The shadow's car, tank and curtailment: the real ones, plus what the home alone would have asked otherwise.

Only how far they are ahead of the real ones is kept. As with the battery, what a real device failed to do its
shadow fails to do too. Energy that is ahead counts as stored, also if the car then leaves with it.
"""

from math import inf

from controller.core.ledger.records import CAR, CURTAILED, TANK, OpenSlot, Storage
from controller.core.planning.alone import plan_alone
from controller.core.planning.copying import replace
from controller.core.planning.problem import Household, Market, Steered

SAME_KWH = 1e-6


def is_apart(storage: Storage) -> bool:
    return max(abs(storage.car_ahead_kwh), abs(storage.tank_ahead_kwh)) > SAME_KWH


def household_of(storage: Storage, real: Household) -> Household:
    """The home as its shadow finds the slot."""
    battery, car, tank = real.battery, real.car, real.tank
    if battery and storage.battery:
        battery = replace(battery, initial_kwh=min(max(storage.shadow_kwh, 0.0), battery.capacity_kwh))
    if car:
        stays = (
            stay if stay.first_slot else stay._replace(kwh=max(stay.kwh - storage.car_ahead_kwh, 0.0))
            for stay in car.stays
        )
        car = replace(car, stays=tuple(stays))
    if tank:
        heat_kwh = tank.initial_kwh + storage.tank_ahead_kwh
        tank = replace(tank, initial_kwh=min(max(heat_kwh, 0.0), tank.capacity_kwh))
    return replace(real, battery=battery, car=car, tank=tank)


def more_kwh(
    storage: Storage, slot: OpenSlot, market: Market, shadow: Household, asked: Steered | None
) -> float:
    """How much more the shadow's car and tank take in the slot. `storage` is carried over it."""
    car, tank, hours, more = shadow.car, shadow.tank, market.slot_hours, 0.0
    here = car is not None and any(stay.first_slot == 0 for stay in car.stays)
    alone = plan_alone(market, shadow).steered if here or tank else None
    if alone and car and here:
        asked_kw = float(asked.car_kw[0]) if asked else 0.0
        kwh = _departure_kwh(
            float(alone.car_kw[0]) * hours, asked_kw * hours, slot.steered_kwh[CAR], storage.car_ahead_kwh
        )
        storage.car_ahead_kwh += kwh
        more += kwh
    if alone and tank:
        asked_kw = float(asked.tank_kw[0]) if asked else 0.0
        kwh = _departure_kwh(
            float(alone.tank_kw[0]) * hours, asked_kw * hours, slot.steered_kwh[TANK], storage.tank_ahead_kwh
        )
        storage.tank_ahead_kwh += kwh
        more += kwh
    if not (car and any(stay.first_slot == 0 < stay.last_slot for stay in car.stays)):
        storage.car_ahead_kwh = 0.0
    return more


def curtailed_kwh(
    slot: OpenSlot, market: Market, household: Household, uncut_kwh: float, pv_kwh: float
) -> float:
    """`uncut_kwh` is the shadow's import with nothing cut, and `pv_kwh` what the real panels gave."""
    real_kwh = slot.steered_kwh[CURTAILED]
    if not household.curtail:
        return real_kwh
    limit_kw = 0.0 if market.sell[0] < 0 else household.limits.export_limit_kw
    beyond_kwh = (
        inf if market.buy[0] < 0 else -uncut_kwh - market.slot_hours * (inf if limit_kw is None else limit_kw)
    )
    return min(max(beyond_kwh, 0.0), pv_kwh + real_kwh)


def _departure_kwh(alone_kwh: float, asked_kwh: float, done_kwh: float, ahead_kwh: float) -> float:
    """A wish between what was asked and what was done would have come to the same.

    What the real device took unasked, to keep its reserve or its time, a shadow that is ahead can do without.
    """
    nearest_kwh = min(max(alone_kwh, min(asked_kwh, done_kwh)), max(asked_kwh, done_kwh))
    spared_kwh = min(max(done_kwh - max(asked_kwh, alone_kwh), 0.0), max(ahead_kwh, 0.0))
    return max(alone_kwh - nearest_kwh - spared_kwh, -max(done_kwh, 0.0))
