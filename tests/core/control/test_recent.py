import pytest

from controller.core.control.recent import Recent


def mean_ahead(levels_kw, seconds=600):
    recent = Recent(1000)
    for i, kw in enumerate(levels_kw):
        recent.add(3.0 * i, kw)
    samples = recent.ahead(seconds)
    return samples.weights @ samples.columns[0]


CYCLING = ([0.0] * 20 + [2.0] * 20) * 4


@pytest.mark.parametrize(
    ("levels_kw", "expected_kw"),
    [
        ([0.3] * 50 + [2.3] * 2, 2.3),  # a step stays
        ([0.3] * 50 + [2.3] * 50 + [0.3], 0.3),  # so does the end of one kettle
        (CYCLING, 1.0),
        (CYCLING + [0.0] * 60, 0.0),  # the oven is done
        ([*CYCLING, 9.0], 9.0),  # something else has started
    ],
)
def test_what_is_expected_of_the_next_ten_minutes(levels_kw, expected_kw):
    assert mean_ahead(levels_kw) == pytest.approx(expected_kw, abs=0.06)


def test_the_nearer_future_is_more_like_the_present():
    assert mean_ahead(CYCLING[:-15], 20) > 1.9
