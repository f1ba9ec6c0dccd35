"""The best that the street could have done, had all load, PV and prices been known.

It is the daemons' ADMM over the whole period at once, held to a finer gap because it is the yardstick for
the rest. Months of slots would make messages of megabytes, so the sums are made in place of being sent.
A street with more than batteries and plain prices is solved as one linear program.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np

from controller.backtest.outcome import Outcome, Progress
from controller.backtest.scenario import Scenario
from controller.core.negotiation.admm import MAX_ROUNDS, admm
from controller.core.negotiation.negotiate import never
from controller.core.negotiation.search import TOLERANCE, Search, open_search
from controller.core.planning.alone import plan_centrally
from controller.core.planning.connection import two_sided
from controller.core.planning.problem import Household
from controller.core.planning.unsteered import is_whole
from controller.core.protocol.circle import Circle, Narrow, Script, Step, Wide

FINER_BY = 50
FINE_ROUNDS = 150  # After these, the daemons' own gap will do.
_NOT_CONVEX = "selling pays more than buying at times, so it is a good plan and not surely the best"


@dataclass
class _SharedSums:
    """Where the homes leave their terms of a sum, and find its total."""

    terms: list[tuple[Wide, Narrow]] = field(default_factory=list)
    totals: list[tuple[Wide, Narrow]] = field(default_factory=list)


class _LocalCircle(Circle):
    """A circle whose sums are made in memory, unmasked."""

    def __init__(self, seat: int, size: int, sums: _SharedSums) -> None:
        super().__init__(seat, size, b"", lambda _: b"")
        self._sums = sums

    def total(self, wide: Wide, narrow: Narrow | None = None) -> Script[tuple[Wide, Narrow]]:
        self._sums.terms.append((wide, np.zeros(0, np.int32) if narrow is None else narrow))
        yield Step(0, {}, ())
        return self._sums.totals[0]


def hindsight(scenario: Scenario, progress: Progress) -> Outcome:
    homes, sums = scenario.households(), _SharedSums()
    market, is_two_sided = scenario.market, two_sided(scenario.market).any()
    if market.peaks or market.sharing_fee is not None or is_two_sided or any(map(is_whole, homes)):
        schedules = plan_centrally(market, homes)
        doubt = _NOT_CONVEX if is_two_sided else None
        return Outcome([s.battery_kw for s in schedules], doubt=doubt, steered=[s.steered for s in schedules])
    searches: list[Search] = []

    def script(seat: int, home: Household) -> Script[None]:
        circle = _LocalCircle(seat, len(homes), sums)
        search = yield from open_search(circle, market, home, None, never)
        search.tolerance /= FINER_BY
        searches.append(search)
        if not search.done:
            yield from admm(search, None, MAX_ROUNDS)

    scripts = [script(seat, home) for seat, home in enumerate(homes)]
    for _ in itertools.zip_longest(*scripts):
        if sums.terms:
            wides, narrows = zip(*sums.terms, strict=True)
            sums.terms, sums.totals = [], [(np.sum(wides, axis=0), np.sum(narrows, axis=0, dtype=np.int32))]
        for search in searches:
            if search.rounds >= FINE_ROUNDS:
                search.tolerance = TOLERANCE
        progress(searches[0].rounds / FINE_ROUNDS if searches else 0.0)
    doubt = None if searches[0].certified else f"it was not certified as the best within {MAX_ROUNDS} rounds"
    return Outcome([search.best.kw for search in searches], doubt=doubt)
