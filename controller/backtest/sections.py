"""The parts that a report is made of. The terminal and the page show the same ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Table:
    """Rows of text. The first column names the row, and the others hold figures unless it is `prose`."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    total: Sequence[str] | None = None
    prose: bool = False


@dataclass(frozen=True)
class Bars:
    """A chart with one bar per label and series, in cents."""

    title: str
    labels: Sequence[str]
    series: Mapping[str, Sequence[int]]


@dataclass(frozen=True)
class Lines:
    """A chart of cents over time. Each series has one value per label."""

    title: str
    labels: Sequence[str]
    series: Mapping[str, Sequence[float]]


@dataclass(frozen=True)
class Note:
    """A paragraph that explains the one before, in smaller print."""

    text: str


@dataclass(frozen=True)
class Points:
    """A list of sentences."""

    texts: Sequence[str]


Part = str | Note | Points | Table | Bars | Lines


@dataclass(frozen=True)
class Section:
    """A heading and what stands under it. A plain string is a paragraph."""

    title: str
    parts: Sequence[Part]
    minor: bool = False


def figure(cents: float) -> str:
    return f"{round(cents) / 100:,.2f}"


def counted(number: float, thing: str) -> str:
    number = round(number, 1)
    return f"{number:,g} {thing}{'s' * (number != 1)}"


def joined(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
