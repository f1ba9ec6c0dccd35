"""What the status says about days that are not settled.

Open days are among the status's problems once they are older than yesterday.
"""

from datetime import timedelta

from controller.core.home.home import Home
from controller.core.home.status import OpenDays
from controller.core.home.street import SETTLES_AFTER_LEAVING, SETTLING_LEVEL
from controller.core.ledger.ledger import Ledger
from controller.core.ledger.lines import FIRST_MEETING

_RUNS_KEPT = 50
_RUNS_NAMED = 3


def runs(ledger: Ledger) -> list[OpenDays]:
    """Oldest first; the latest, if there are very many."""
    found: list[OpenDays] = []
    for day in ledger.open_days():
        waiting = list(day.waiting or [FIRST_MEETING])
        if found and (found[-1].last + timedelta(1), found[-1].waiting) == (day.day, waiting):
            found[-1] = OpenDays(found[-1].first, day.day, waiting)
        else:
            found.append(OpenDays(day.day, day.day, waiting))
    return found[-_RUNS_KEPT:]


def problems(home: Home) -> list[str]:
    """Yesterday is no problem yet: a neighbour may be off for the night, or a price be late."""
    assert home.snapshot is not None
    street = home.street
    today = street.day_of(int(home.snapshot.now.unix_s // street.slot_s))
    said = []
    behind = [
        key
        for key, level in home.node.levels.items()
        if level < SETTLING_LEVEL and street.members[key].belongs(today, SETTLES_AFTER_LEAVING)
    ]
    if behind:
        names = home.ledger.reporter.roll.named(behind)
        said.append(f"Days stay open until coopgrid is upgraded at {names}. None is lost meanwhile.")
    overdue = [run for run in runs(home.ledger) if (today - run.first).days > 1]
    for run in overdue[:_RUNS_NAMED]:
        days = f"{run.first} is" if run.first == run.last else f"{run.first} to {run.last} are"
        said.append(f"{days} not settled: {'. Also, '.join(run.waiting)}.")
    if len(overdue) > _RUNS_NAMED:
        said.append("Later days are not settled either; see `coopgrid statement`.")
    return said
