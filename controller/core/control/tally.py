"""The energy that a charger or a heater has taken, from its power and, where it has one, its counter."""

_CLOSE_S = 60.0
_SLACK_KWH = 0.5
MOST_KW = 1000.0


def possible(value: float | None, low: float = 0.0, high: float = MOST_KW) -> float | None:
    return value if value is not None and low <= value <= high else None


class Tally:
    """Power fills in between the steps of a slow counter, and each step sets the sum right."""

    def __init__(self, longest_s: float) -> None:
        """A power is not taken to have held for more than `longest_s`."""
        self.total_kwh = 0.0
        self.power_kw = 0.0
        self._longest_s = max(longest_s, _CLOSE_S)
        self._counter_kwh: float | None = None
        self._since_kwh = self._since_s = 0.0

    def add(
        self, power_kw: float | None, counter_kwh: float | None, passed_s: float, most_kw: float
    ) -> float:
        """Returns what has been taken since the last call; a correction may be negative."""
        kwh = self.power_kw * min(passed_s, self._longest_s) / 3600
        self._since_s += passed_s
        before, self._counter_kwh = self._counter_kwh, counter_kwh
        if before == counter_kwh and passed_s <= _CLOSE_S:
            self._since_kwh += kwh
        else:
            if before is not None and counter_kwh is not None:
                step_kwh = counter_kwh - before
                if 0 <= step_kwh <= _SLACK_KWH + 2 * most_kw * self._since_s / 3600:
                    kwh = step_kwh - self._since_kwh
            self._since_kwh = self._since_s = 0.0
        self.power_kw = power_kw or 0.0
        self.total_kwh += kwh
        return kwh
