"""What a part of the campaign is given, what it returns, and how that is printed."""

import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from rich.console import Console
from rich.table import Table
from rich.text import Text

from controller.backtest.workers import run_here, usable_cores

_BREACHES_SHOWN = 20


class Options(NamedTuple):
    long: bool = False
    seed: int | None = None
    """Replay only this one."""
    piece: tuple[int, int] = (1, 1)
    """Which of how many equal ranges of the seeds to run."""

    def seeds(self, usual: int, long: int) -> Sequence[int]:
        count, (number, pieces) = long if self.long else usual, self.piece
        return (
            range(count * (number - 1) // pieces, count * number // pieces)
            if self.seed is None
            else [self.seed]
        )


@dataclass
class Row:
    """One kind of fault. A part that cannot run on this machine returns a row with nothing tried and a note."""

    fault: str
    tried: int = 0
    survived: int = 0
    note: str = ""
    breaches: list[str] = field(default_factory=list)
    """What went wrong, each with the arguments that replay it."""
    street_days: int = 0

    def add(self, breaches: Sequence[str] = ()) -> None:
        """Count one more try."""
        self.tried += 1
        self.survived += not breaches
        self.breaches += breaches


Part = Callable[[Options], list[Row]]


def each_seed(seeds: Sequence[int], live: Callable[[int], Any]) -> list[Any]:
    """On all cores. The second value of what `live` returns is its breach, or None."""
    jobs = [partial(_job, live, seed) for seed in seeds]
    return run_here(min(usable_cores(), len(jobs)), jobs, lambda _: None) if jobs else []


def _job(live: Callable[[int], Any], seed: int, _: object) -> Any:
    result = live(seed)
    if result[1]:
        print(f"BREACH {result[1]}", file=sys.stderr, flush=True)  # The table may be many minutes away.
    return result


def print_rows(title: str, rows: Iterable[Row]) -> None:
    table = Table(title=title, title_justify="left", box=None, pad_edge=False)
    for heading in ("fault", "tried", "survived", ""):
        table.add_column(heading, justify="right" if heading in ("tried", "survived") else "left")
    breaches: dict[str, None] = {}
    for row in rows:
        cells = row.fault, f"{row.tried:,}", f"{row.survived:,}", row.note
        table.add_row(*map(Text, cells), style="red" if row.breaches else None)
        breaches |= dict.fromkeys(row.breaches)
    Console(width=120).print(table)
    for breach in list(breaches)[:_BREACHES_SHOWN]:
        print(f"BREACH {breach}")
    if len(breaches) > _BREACHES_SHOWN:
        print(f"and {len(breaches) - _BREACHES_SHOWN} more breaches")
    print(flush=True)
