"""Learns the feed-in limit of an inverter that does not tell it, from the signs of being throttled.

The signs are a SunSpec status of "throttled", or PV that follows the load twice while export and battery stand
still. The limit is kept for 12 hours, or until a restart.
"""

from dataclasses import dataclass

_STEADY_W, _PV_STEP_W, _PASSED_BY_W = 60.0, 150.0, 300.0
# A surplus diverter holds a small export steady too.
_LEAST_EXPORT_W = 300.0
# One step of PV may meet one of the load by chance, and a slow meter may have yet to show either.
_STEPS, _METER_LAG_S = 2, 15.0
_REMEMBERED_S = 12 * 3600.0


@dataclass
class _Plateau:
    """A spell in which neither the export nor the battery has moved."""

    export_w: float
    battery_w: float
    pv_w: float
    pv_steps: int = 0
    stepped_s: float = 0.0


class FeedInLimit:
    """The inverter says that it is throttled, or PV follows the load while export and battery stand still."""

    def __init__(self) -> None:
        self.limit_w: float | None = None
        self._shown_s = 0.0
        self._plateau: _Plateau | None = None

    def observe(
        self, export_w: float, battery_w: float, pv_w: float | None, throttled: bool, now_s: float
    ) -> None:
        if self._pv_follows_load(export_w, battery_w, pv_w, now_s) or (throttled and export_w > -_STEADY_W):
            self.limit_w, self._shown_s = max(export_w, 0.0), now_s
        elif self.limit_w is not None and (
            export_w > self.limit_w + _PASSED_BY_W or abs(now_s - self._shown_s) > _REMEMBERED_S
        ):
            self.limit_w = None

    def _pv_follows_load(self, export_w: float, battery_w: float, pv_w: float | None, now_s: float) -> bool:
        if pv_w is None or export_w < _LEAST_EXPORT_W:
            self._plateau = None
            return False
        last = self._plateau
        if last is None or max(abs(export_w - last.export_w), abs(battery_w - last.battery_w)) > _STEADY_W:
            last = self._plateau = _Plateau(export_w, battery_w, pv_w)
        if last.pv_steps < _STEPS and abs(pv_w - last.pv_w) > _PV_STEP_W:
            last.pv_w, last.pv_steps, last.stepped_s = pv_w, last.pv_steps + 1, now_s
        return last.pv_steps == _STEPS and now_s - last.stepped_s >= _METER_LAG_S
