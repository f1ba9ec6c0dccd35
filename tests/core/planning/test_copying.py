import dataclasses
from functools import cached_property

import pytest

from controller.core.planning.copying import replace
from controller.core.planning.problem import Battery


@dataclasses.dataclass(frozen=True)
class Cached:
    kw: float

    @cached_property
    def watts(self):
        return 1000 * self.kw


def test_a_copy_is_what_dataclasses_would_make():
    battery = Battery(10, 5, 3, 3)
    copy = replace(battery, min_kwh=2)
    assert copy == dataclasses.replace(battery, min_kwh=2) and battery.min_kwh == 0
    with pytest.raises(TypeError):
        replace(battery, reserve=2)


def test_a_cached_value_is_not_carried_over():
    one = Cached(1)
    assert (one.watts, replace(one, kw=2).watts) == (1000, 2000)
