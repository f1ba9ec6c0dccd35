"""Notices a battery that does not do what it is told.

One that falls short is planned with the power that it shows. One that goes its own way is left to itself.
Either verdict lapses, and the battery is tried again: it may only have been cold, or nearly full.
"""

import math

PATIENCE_S = 120.0
VERDICT_S = 1800.0
_SAMPLES = 5
_SLACK_KW = 0.4
_SLACK_PART = 0.2
_TAPERS_ABOVE_PERCENT = 90


class Obedience:
    def __init__(self) -> None:
        self.charge_kw = math.inf
        self.discharge_kw = math.inf
        self.wayward = False
        self.problem: str | None = None
        self._lapses_s = math.inf
        self._astray_since_s = 0.0
        self._samples = 0

    def watch(
        self, told_kw: float | None, does_kw: float | None, charge_percent: float, now_s: float
    ) -> None:
        if now_s >= self._lapses_s:
            self.charge_kw = self.discharge_kw = self._lapses_s = math.inf
            self.wayward, self.problem = False, None
        if (
            told_kw is None
            or does_kw is None
            or abs(does_kw - told_kw) <= max(_SLACK_KW, _SLACK_PART * abs(told_kw))
        ):
            self._samples = 0
            return
        if not self._samples:
            self._astray_since_s = now_s
        self._samples += 1
        if self._samples >= _SAMPLES and now_s - self._astray_since_s >= PATIENCE_S:
            self._judge(told_kw, does_kw, charge_percent)
            self._samples, self._lapses_s = 0, now_s + VERDICT_S

    def _judge(self, told_kw: float, does_kw: float, charge_percent: float) -> None:
        along_kw = does_kw if told_kw > 0 else -does_kw
        told = f"The battery was told to {_verb(told_kw)} but chose to {_verb(does_kw)}."
        if not -_SLACK_KW < along_kw < abs(told_kw):
            self.wayward = True
            self.problem = (
                f"{told} It is left to its inverter for half an hour. Check that no schedule, app or other "
                "controller is steering it."
            )
            return
        if told_kw > 0:
            self.discharge_kw = max(along_kw, 0.0)
        else:
            self.charge_kw = max(along_kw, 0.0)
        if told_kw > 0 or charge_percent < _TAPERS_ABOVE_PERCENT:
            self.problem = (
                f"{told} It is planned with that power for half an hour. Check the inverter's own limits and "
                "reserve, and that it may charge from the grid."
            )


def _verb(battery_kw: float) -> str:
    if abs(battery_kw) < 0.05:
        return "rest"
    return f"{'discharge' if battery_kw > 0 else 'charge'} at {abs(battery_kw):.1f} kW"
