"""What a kWh left in the battery at the end of a plan is worth.

Unless the owner sets it, it is halfway between what a stored kWh costs from surplus and what it saves in use, at
the plan's mean prices and with losses and wear. It is never below zero. Otherwise it stays below the cost of a
kWh bought at the plan's cheapest time by 2 % of the mean price: any closer, and buying too much would lie within
the negotiation's tolerance.
"""

from controller.core.planning.problem import Battery, Vector

# Of the mean price. Any closer is a tie to following, and within the negotiation's tolerance.
_CLEARLY_BELOW = 0.02


def end_value_per_kwh(buy: Vector, sell: Vector, battery: Battery) -> float:
    """Halfway between what a stored kWh costs from surplus and what it saves in use, at the mean prices.

    So a plan stores surplus and covers load right to its end. It stays clearly below the cost of a kWh bought
    at the cheapest time, or plans would buy only to end full.
    """
    if not len(buy):
        return 0.0
    from_surplus = float(sell.mean()) / battery.charge_efficiency
    in_use = (float(buy.mean()) - battery.wear_per_kwh) * battery.discharge_efficiency
    cheapest = float(buy.min()) / battery.charge_efficiency
    highest = cheapest - _CLEARLY_BELOW * float(abs(buy).mean())
    return max(min((from_surplus + in_use) / 2, highest), 0.0)
