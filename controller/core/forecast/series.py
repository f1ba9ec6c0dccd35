"""Values over intervals of time, and their means over slots."""

from dataclasses import dataclass

import numpy as np

from controller.core.planning.problem import Vector


@dataclass(frozen=True, eq=False)
class Series:
    """A price per kWh or a mean power in kW. Intervals are sorted and never overlap; gaps are allowed."""

    start_s: Vector
    end_s: Vector
    values: Vector

    @classmethod
    def regular(cls, start_s: float, step_s: float, values: Vector) -> "Series":
        edges = start_s + step_s * np.arange(len(values) + 1, dtype=np.float64)
        return cls(edges[:-1], edges[1:], np.asarray(values, dtype=np.float64))

    def __len__(self) -> int:
        return len(self.values)

    def means(self, start_s: float, step_s: float, count: int) -> Vector:
        """The mean over each of `count` steps; NaN where a step is not covered in full."""
        edges = start_s + step_s * np.arange(count + 1, dtype=np.float64)
        first = int(np.searchsorted(self.end_s, edges[0], side="right"))
        last = int(np.searchsorted(self.start_s, edges[-1], side="left"))
        if first >= last:
            return np.full(count, np.nan)
        starts, ends, values = self.start_s[first:last], self.end_s[first:last], self.values[first:last]
        knots = np.column_stack((starts, ends)).ravel()

        def integral(rate: Vector) -> Vector:
            running = np.concatenate(([0.0], np.cumsum(rate * (ends - starts))))
            at_edges: Vector = np.interp(edges, knots, np.repeat(running, 2)[1:-1])
            return np.diff(at_edges)

        covered = integral(np.ones(len(values))) > step_s - 1e-3
        # A step inside one interval takes its value exactly, so that homes agree on it to the bit.
        holder = np.minimum(np.searchsorted(ends, edges[:-1], side="right"), len(values) - 1)
        means = np.where(ends[holder] >= edges[1:], values[holder], integral(values) / step_s)
        return np.where(covered, means, np.nan)
