"""How far the replayed days speak for a year. A season counts only for itself, and only with enough days."""

from calendar import monthrange
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from controller.core.planning.problem import Vector

FEWEST_DAYS = 7
ROUGH_BELOW_DAYS = 28
_WHOLE_ENOUGH = 0.9
# Named by their months, which holds on both sides of the equator.
_LENGTHS = {
    "December to February": 90,
    "March to May": 92,
    "June to August": 92,
    "September to November": 91,
}


@dataclass(frozen=True, eq=False)
class Season:
    """Three months, and the replayed days that fall in them."""

    name: str
    days: float
    weights: Vector | None
    """By replayed day, what scales its figures up to the whole season. None with too few days."""


class Year:
    """The four seasons of a replay."""

    def __init__(self, days: Sequence[date], lengths: Vector, *, monthly_charges: bool = False) -> None:
        """`lengths` are in days: a replay may begin or end within one."""
        months_days = sum(monthrange(*month)[1] for month in {(day.year, day.month) for day in days})
        self.needs_whole_months = monthly_charges and lengths.sum() < _WHOLE_ENOUGH * months_days
        """A few days that bear a whole month's peak charge cannot be scaled up."""
        numbers = np.array([day.month % 12 // 3 for day in days])
        self.seasons = []
        for number, (name, whole) in enumerate(_LENGTHS.items()):
            inside = numbers == number
            replayed = float(lengths[inside].sum())
            # A week with a clock change is an hour short.
            counts = replayed > FEWEST_DAYS - 0.05 and not self.needs_whole_months
            weights = inside * (whole / replayed) if counts else None
            self.seasons.append(Season(name, replayed, weights))
        counted = [season.weights for season in self.seasons if season.weights is not None]
        self.is_whole = len(counted) == len(_LENGTHS)
        self.weights: Vector | None = np.sum(counted, axis=0) if counted else None
        """By replayed day, what scales its figures up to all seasons that count."""
