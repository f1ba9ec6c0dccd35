"""Prints a report's sections in a terminal, without their charts."""

import textwrap
from collections.abc import Sequence

import rich.table
from rich import box
from rich.console import Console
from rich.text import Text

from controller.backtest.sections import Note, Section, Table

_WIDEST_TEXT = 100
_NARROWEST_NAME = 12
_NARROWEST_HEADING = 8


def print_sections(title: str, sections: Sequence[Section]) -> None:
    console = Console()
    width = min(console.width, _WIDEST_TEXT)
    console.print(Text(title))
    for section in sections:
        console.print(Text(f"\n{section.title}", style="italic" if section.minor else "bold underline"))
        for part in section.parts:
            if isinstance(part, Table):
                _print_table(part, console.width)
            elif isinstance(part, str | Note):
                text, style = (part, "") if isinstance(part, str) else (part.text, "dim")
                console.print(Text(textwrap.fill(text, width), style=style))


def _print_table(table: Table, width: int) -> None:
    """Too narrow a terminal gets long lines, and never a figure cut short."""
    rows = [*table.rows, *([table.total] if table.total else [])]
    shown = rich.table.Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    shown.add_column(Text(table.headings[0]), overflow="fold")
    needed = _NARROWEST_NAME
    for place, heading in enumerate(table.headings[1:], 1):
        column = max(_NARROWEST_HEADING, *(len(row[place]) for row in rows))
        lines = textwrap.wrap(heading, column, break_long_words=False)
        shown.add_column(Text("\n".join(lines)), justify="right", no_wrap=True)
        needed += max(column, *map(len, lines)) + 2
    for row in rows:
        shown.add_row(*map(Text, row), style="bold" if row is table.total else "")
    Console(width=max(width, needed)).print(shown, "")
