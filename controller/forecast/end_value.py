"""What a kWh left in the battery at the end of a plan is worth."""

import numpy as np

from controller.planning.problem import Battery, Vector


def end_value_per_kwh(buy: Vector, sell: Vector, battery: Battery) -> float:
    """A little less than it costs to store one at the cheapest time, so that no plan buys just to end full."""
    return max(0.95 * float(np.min(buy)), 0.0) / battery.charge_efficiency if len(buy) else 0.0
