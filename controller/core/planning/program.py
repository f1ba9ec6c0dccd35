"""A sparse linear program, built a block at a time, and the two solvers that take it.

HiGHS gives corners and exact bounds, and starts from its last answer when only the costs change. Clarabel takes
the same program with a quadratic pull added. They are imported when a program is first solved.
"""

from math import inf
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.core.planning.problem import SolverFailed, Vector

Indices = NDArray[np.int32]
Values = Vector | float
_DUAL, _PRIMAL = 1, 4


class Program:
    """Columns with costs and bounds, and rows with bounds."""

    def __init__(self) -> None:
        self.cost, self.low, self.high = np.zeros((3, 0))
        self.row_low, self.row_high = np.zeros((2, 0))
        self._terms: list[Vector] = []

    def columns(self, count: int, low: Values = 0.0, high: Values = inf, cost: Values = 0.0) -> Indices:
        first, zeros = len(self.cost), np.zeros(count)
        self.cost = np.append(self.cost, zeros + cost)
        self.low, self.high = np.append(self.low, zeros + low), np.append(self.high, zeros + high)
        return np.arange(first, first + count, dtype=np.int32)

    def rows(self, count: int, low: Values, high: Values, *terms: tuple[Values, Indices]) -> Indices:
        """Each term is a factor and a column for each row."""
        first, zeros = len(self.row_low), np.zeros(count)
        self.row_low, self.row_high = (
            np.append(self.row_low, zeros + low),
            np.append(self.row_high, zeros + high),
        )
        rows = np.arange(first, first + count, dtype=np.int32)
        for factor, columns in terms:
            self.add(rows, factor, columns)
        return rows

    def add(self, rows: Indices, factor: Values, columns: Indices) -> None:
        """A single row or column stands for all. No pair may be given twice."""
        self._terms.append(np.array(np.broadcast_arrays(rows, columns, factor), dtype=np.float64))

    def terms(self) -> tuple[Indices, Indices, Vector]:
        rows, columns, factors = np.concatenate(self._terms, axis=1)
        return rows.astype(np.int32), columns.astype(np.int32), factors


class Corner(NamedTuple):
    """The best point of a linear program."""

    cost: float
    values: Vector
    duals: Vector


class Simplex:
    """A program in HiGHS, with its bounds as they are when this is made."""

    def __init__(self, program: Program) -> None:
        try:
            import clarabel  # noqa: F401 (its lack must show before a negotiation is under way)
            import highspy
        except ImportError as error:
            raise SolverFailed(f"A solver cannot be loaded ({error}); install coopgrid again.") from None

        self._optimal = highspy.HighsModelStatus.kOptimal
        self._highs = highs = highspy.Highs()
        for option, value in (("output_flag", False), ("threads", 1), ("presolve", "off")):
            highs.setOptionValue(option, value)
        count, (rows, columns, factors) = len(program.cost), program.terms()
        self._all = np.arange(count, dtype=np.int32)
        order = np.argsort(rows, kind="stable")
        starts = np.searchsorted(rows[order], np.arange(len(program.row_low)))
        highs.addVars(count, program.low, program.high)
        highs.addRows(
            len(starts), program.row_low, program.row_high, len(order), starts, columns[order], factors[order]
        )

    def solve(self, cost: Vector) -> Corner | None:
        """None if it has no best point."""
        highs, unit = self._highs, _unit(cost)  # The solver's tolerances are absolute.
        highs.changeColsCost(len(cost), self._all, cost / unit)
        # Where costs nearly tie, the dual simplex may stop just short of a proof, even from a fresh start.
        for solver, strategy in (("simplex", _DUAL), ("simplex", _PRIMAL), ("ipm", _DUAL)):
            highs.setOptionValue("solver", solver)
            highs.setOptionValue("simplex_strategy", strategy)
            highs.run()
            if highs.getModelStatus() == self._optimal:
                found = highs.getSolution()
                values = np.array(found.col_value)
                return Corner(float(cost @ values), values, unit * np.array(found.row_dual))
            highs.clearSolver()
        return None

    def best(self, cost: Vector) -> Corner:
        """For a program that is known to have a best point."""
        if (corner := self.solve(cost)) is None:
            raise SolverFailed("The solver found no answer for a whole home; please report it.")
        return corner


class Pull:
    """A program in Clarabel, with `stiffness / 2 · value²` added for some columns."""

    def __init__(self, program: Program, pulled: Indices) -> None:
        import clarabel

        self._clarabel = clarabel
        # Columns that cannot move are left out: an interior point needs room.
        self._free = free = program.low < program.high
        self._fixed = np.where(free, 0.0, program.low)
        place, count = np.cumsum(free) - 1, int(free.sum())
        self._moving = free[pulled]
        self._pulled = place[pulled[self._moving]]
        rows, columns, factors = program.terms()
        given = np.bincount(rows, factors * self._fixed[columns], len(program.row_low))
        kept = free[columns]
        # A column's bounds become one more row.
        rows = np.concatenate([rows[kept], len(given) + np.arange(count)])
        columns = np.concatenate([place[columns[kept]], np.arange(count)])
        factors = np.concatenate([factors[kept], np.ones(count)])
        low = np.concatenate([program.row_low - given, program.low[free]])
        high = np.concatenate([program.row_high - given, program.high[free]])
        used = np.bincount(rows, minlength=len(low)) > 0
        equal = used & (low == high)
        unequal = used & ~equal
        parts, sides, first = [], [], 0
        for chosen, sign, side in (
            (equal, 1, high),
            (unequal & (high < inf), 1, high),
            (unequal & (low > -inf), -1, low),
        ):
            taken = chosen[rows]
            parts.append([first + np.cumsum(chosen)[rows[taken]] - 1, columns[taken], sign * factors[taken]])
            sides.append(sign * side[chosen])
            first += int(chosen.sum())
        self._sides = np.concatenate(sides).tolist()
        self._matrix = _by_columns(*np.concatenate(parts, axis=1), shape=(first, count))
        self._cones = [clarabel.ZeroConeT(len(sides[0])), clarabel.NonnegativeConeT(first - len(sides[0]))]
        self._settings = clarabel.DefaultSettings()
        self._settings.verbose = self._settings.presolve_enable = False
        self._settings.equilibrate_enable = self._settings.iterative_refinement_enable = False
        self._settings.max_threads = 1
        self._solver: Any = None

    def solve(self, cost: Vector, stiffness: Vector) -> Vector | None:
        """None if the solver fails."""
        clarabel, unit, values = self._clarabel, _unit(cost), self._fixed.copy()
        if not self._free.any():
            return values
        linear, diagonal = (cost[self._free] / unit).tolist(), stiffness[self._moving] / unit
        if self._solver is None:
            square = _by_columns(self._pulled, self._pulled, diagonal, shape=(len(linear), len(linear)))
            self._solver = clarabel.DefaultSolver(
                square, linear, self._matrix, self._sides, self._cones, self._settings
            )
        else:
            self._solver.update(P=diagonal.tolist(), q=linear)
        found = self._solver.solve()
        if found.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
            return None
        values[self._free] = found.x
        return values


def _unit(cost: Vector) -> float:
    sizes = np.abs(cost[cost != 0])
    return float(np.exp(np.log(np.maximum(sizes, 1e-4 * sizes.max())).mean())) if len(sizes) else 1.0


def _by_columns(rows: Any, columns: Any, factors: Vector, *, shape: tuple[int, int]) -> SimpleNamespace:
    """All that Clarabel reads of one of scipy's sparse matrices. Importing scipy would take 20 MiB."""
    order = np.lexsort((rows, columns))
    return SimpleNamespace(
        shape=shape,
        indptr=np.searchsorted(columns[order], np.arange(shape[1] + 1)).tolist(),
        indices=rows[order].astype(np.int64).tolist(),
        data=factors[order].tolist(),
        has_canonical_format=True,
    )
