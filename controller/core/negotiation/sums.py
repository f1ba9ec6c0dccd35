"""Real numbers over the circle's integer sums."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.core.planning.problem import Vector
from controller.core.protocol.circle import Circle, Narrow, Script, Wide

# A scalar travels as a whole part and a fraction, so that money needs no scale in any currency.
_FRACTION = 2.0**48
_LARGEST = 2.0**62
_NARROW_STEPS = 2.0**30
_WIDE_STEPS_PER_KW = 1e9
_EMPTY = np.zeros(0)
_NOTHING = np.zeros(0, np.int32)


class Totals(NamedTuple):
    """The street's sum of each argument of `masked_sum`."""

    scalars: list[float]
    vector: Vector
    power_kw: Vector


def masked_sum(
    circle: Circle,
    scalars: Sequence[float],
    vector: Vector = _EMPTY,
    reach: float = 1.0,
    power_kw: Vector = _EMPTY,
) -> Script[Totals]:
    """One masked sum.

    `vector` takes four bytes a number, and its total must lie within ±`reach`. `power_kw` takes eight, and
    is for powers whose size nobody knows yet.
    """
    if circle.size == 1:
        yield from circle.swap({})  # nothing to wait for, but the caller has other work
    wholes, fractions = [], []
    for scalar in scalars:
        bounded = min(max(scalar, -_LARGEST), _LARGEST) if abs(scalar) > _LARGEST else scalar
        wholes.append(whole := round(bounded))
        fractions.append(round((bounded - whole) * _FRACTION))
    wide = np.array(wholes + fractions, dtype=np.int64)
    if len(power_kw):
        wide = np.concatenate([wide, np.rint(power_kw * _WIDE_STEPS_PER_KW).astype(np.int64)])
    narrow = np.rint(vector * (_NARROW_STEPS / reach)).astype(np.int32) if len(vector) else _NOTHING

    all_wide, all_narrow = yield from circle.total(wide, narrow)
    return circle.common(lambda: _totals(all_wide, all_narrow, len(scalars), reach))


def _totals(wide: Wide, narrow: Narrow, count: int, reach: float) -> Totals:
    parts = wide[: 2 * count].tolist()
    return Totals(
        [parts[i] + parts[count + i] / _FRACTION for i in range(count)],
        narrow.astype(np.float64) * (reach / _NARROW_STEPS),
        wide[2 * count :] / _WIDE_STEPS_PER_KW,
    )
