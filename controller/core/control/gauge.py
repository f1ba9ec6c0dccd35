"""Counts what a battery has given since its charge reading last moved.

A reading may be coarse, missing for a few cycles, or stuck for good while the inverter's other values go on.
The reserve has nobody but us to guard it, so that energy counts as gone.
"""

from controller.core.planning.problem import Battery


class Gauge:
    """Holds the count for one battery."""

    def __init__(self) -> None:
        self._percent: float | None = None
        self.drawn_kwh = 0.0
        self._before_kw: float | None = None

    def watch(
        self,
        battery: Battery,
        percent: float | None,
        most_kw: float,
        does_kw: float | None,
        passed_s: float,
    ) -> None:
        """`battery` is as last read. Of the powers that it may have had since, up to `most_kw`, the highest counts."""
        # An order that the battery ignores must not count, or the estimate would drain while the battery rests.
        powers_kw = [most_kw if kw is None else kw for kw in (self._before_kw, does_kw)]
        powers_kw[0] = min(powers_kw[0], most_kw)  # It was read before the last command.
        self._before_kw = does_kw
        if percent is not None and percent != self._percent:
            self._percent, self.drawn_kwh = percent, 0.0
        else:
            drawn_kwh = self.drawn_kwh + battery.drawn_kwh(max(powers_kw), passed_s / 3600)
            self.drawn_kwh = min(max(drawn_kwh, 0.0), battery.initial_kwh)
