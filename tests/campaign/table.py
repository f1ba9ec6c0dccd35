"""What a part of the campaign is given, what it returns, and how that is printed."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rich.console import Console
from rich.table import Table
from rich.text import Text

_BREACHES_SHOWN = 20


class Options(NamedTuple):
    long: bool = False
    seed: int | None = None
    """Replay only this one."""


@dataclass
class Row:
    """One kind of fault. A part that cannot run on this machine returns a row with nothing tried and a note."""

    fault: str
    tried: int = 0
    survived: int = 0
    note: str = ""
    breaches: list[str] = field(default_factory=list)
    """What went wrong, each with the arguments that replay it."""

    def add(self, breaches: Sequence[str] = ()) -> None:
        """Count one more try."""
        self.tried += 1
        self.survived += not breaches
        self.breaches += breaches


Part = Callable[[Options], list[Row]]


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
