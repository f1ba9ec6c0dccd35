"""Plans a case over the daemons' own protocol, one node per home, and reports what they agreed."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from controller.config.case import Case
from controller.core.negotiation.negotiate import negotiate
from controller.core.planning.problem import Agreement, Household, Method, Schedule, Steered
from controller.core.planning.unsteered import is_whole
from controller.core.protocol.circle import Circle, Script
from controller.documents.errors import InputError
from controller.simulation.network import LinkQuality, Network
from controller.simulation.scripts import ScriptResults, run_scripts

MAX_SLOTS = 3000
MAX_HOME_SLOTS = 400_000
MAX_CODES_HOMES = 100

Result = dict[str, Any]
"""The keys that `coopgrid plan --json` prints."""


def check_size(case: Case, method: Method, name: str) -> None:
    """Refuse what would take hours."""
    slots, homes = len(case.buy), len(case.homes)
    limit = min(MAX_SLOTS, MAX_HOME_SLOTS // homes)
    if slots > limit:
        raise InputError(
            f"{name}: buy has {slots} slots, and a plan for {homes} homes takes at most {limit}; "
            "shorten the case, or replay it with coopgrid backtest"
        )
    if method == "codes" and homes > MAX_CODES_HOMES:
        raise InputError(
            f"{name}: homes has {homes} entries, and the method codes takes at most {MAX_CODES_HOMES}; "
            "use --method admm"
        )
    if method == "codes" and (key := beyond_codes(case)):
        raise InputError(
            f"{name}: the method codes plans only batteries, and the case has {key}; use --method admm"
        )


def beyond_codes(case: Case) -> str | None:
    for key in ("sharing_fee", "peak_per_kw"):
        if np.any(getattr(case, key)):
            return key
    for i, home in enumerate(case.homes):
        if home.peak_per_kw or is_whole(home.household()):
            named = next(
                (key for key in ("peak_per_kw", "car", "tank", "curtail") if getattr(home, key)), None
            )
            return f"homes[{i}].{named}" if named else f"PV that the limits of homes[{i}] cut off"
    return None


def plan_case(
    case: Case, method: Method, *, loss: float = 0.0, seed: int = 0, max_rounds: int | None = None
) -> ScriptResults[Agreement]:
    """A network that loses datagrams also reorders them, and doubles some."""
    market = case.market()

    def script(household: Household, circle: Circle) -> Script[Agreement]:
        agreement, _ = yield from negotiate(circle, method, market, household, max_rounds=max_rounds)
        return agreement

    quality = LinkQuality(loss=loss, jitter_s=0.004, duplication=loss / 10) if loss else LinkQuality()
    scripts: list[Callable[[Circle], Script[Agreement]]] = [
        partial(script, h.household()) for h in case.homes
    ]
    network = Network(seed, quality)
    network.cpu_clock = time.thread_time
    return run_scripts(network, scripts)


def plan_result(names: Sequence[str], agreements: Sequence[Agreement]) -> Result:
    """Join what each home knows of one negotiation."""
    street = agreements[0]
    return {
        "method": street.method,
        "rounds": street.rounds,
        "converged": street.converged,
        "cost": street.cost,
        "bill": street.bill,
        "discount": street.discount,
        "lower_bound": street.lower_bound,
        "adjusted_for": list(street.adjusted),
        "overload_kwh": street.overload_kwh,
        "price": street.price.tolist(),
        "grid_kw": street.grid_kw.tolist(),
        "homes": [
            {
                "name": name,
                "battery_kw": (home.schedule.battery_kw + 0.0).tolist(),  # no negative zeros
                **_steered(home.schedule),
                "selfish_cost": home.selfish_cost,
                "share": home.share,
                "payment": home.payment,
                "consumption_cost": home.consumption_cost,
            }
            for name, home in zip(names, agreements, strict=True)
        ],
    }


def _steered(schedule: Schedule) -> dict[str, Any]:
    zeros = np.zeros(len(schedule.battery_kw))
    steered = schedule.steered or Steered(zeros, zeros, zeros)
    return {key: np.add(value, 0.0).tolist() for key, value in steered._asdict().items()}
