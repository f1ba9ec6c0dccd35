"""A store of energy, and the control loop that moves it. Power > 0 is discharge, on the AC side."""

import math

from sim_devices.specs import BatterySpec, DiverterSpec

TOLERANCE_WH = 1e-9
_TOLERANCE_W = 1e-6
_RAMP_STEP_S = 1.0
_USUAL_LOOP_S = 1.0


class Storage:
    """A battery's cells or a tank: what it holds, what it can take and give, and when that next changes."""

    def __init__(self, spec: BatterySpec, now: float) -> None:
        self.spec = spec
        self.capacity_wh = 1000 * spec.capacity_kwh
        self.charge_w, self.discharge_w = 1000 * spec.charge_kw, 1000 * spec.discharge_kw
        self._taper = [(self.share_wh(percent), 1000 * kw) for percent, kw in spec.taper]
        self._discharge_taper = [(self.share_wh(percent), 1000 * kw) for percent, kw in spec.discharge_taper]
        # The charge is worked out from the last change of power, so that no rounding depends on the steps.
        self._since_s = now
        self._since_wh = self.capacity_wh / 2 if spec.initial_kwh is None else 1000 * spec.initial_kwh
        self._rise_w = self._level_wh = 0.0
        self.standby_w = 0.0
        self.due_s = math.inf  # when it reaches a level at which its limits change
        self.set_window(self.share_wh(spec.floor_percent), self.share_wh(spec.ceiling_percent))

    def share_wh(self, percent: float) -> float:
        return percent / 100 * self.capacity_wh

    def set_window(self, floor_wh: float, ceiling_wh: float) -> None:
        spec = self.spec
        self.floor_wh = max(floor_wh, 1000 * spec.min_kwh)
        self.ceiling_wh = min(ceiling_wh, self.capacity_wh if spec.max_kwh is None else 1000 * spec.max_kwh)
        self._charge_steps = [*self._taper, (self.ceiling_wh, 0.0)]
        self._discharge_steps = [*self._discharge_taper, (self.floor_wh, 0.0)]
        self._free_from_wh = max(self._discharge_steps)[0] + TOLERANCE_WH  # Only the ratings bind in between.
        self._free_to_wh = min(self._charge_steps)[0] - TOLERANCE_WH
        steps = self._charge_steps + self._discharge_steps
        self._levels_wh = sorted({floor_wh, *(level_wh for level_wh, _ in steps)})

    def stored_wh(self, now: float) -> float:
        if now >= self.due_s:
            return self._level_wh
        return self._since_wh + self._rise_w * (now - self._since_s) / 3600

    def power_range(self, stored_wh: float) -> tuple[float, float]:
        spec, in_w, out_w = self.spec, self.charge_w, self.discharge_w
        if self._free_from_wh < stored_wh < self._free_to_wh:
            return -in_w, out_w
        for level_wh, most_w in self._charge_steps:
            if stored_wh > level_wh + TOLERANCE_WH:
                in_w = min(in_w, most_w)
            elif stored_wh >= level_wh - TOLERANCE_WH:
                # On the level itself it makes up for standby, or it would cross it back and forth without end.
                standby_w = spec.standby_w if stored_wh > self.floor_wh + TOLERANCE_WH else 0.0
                in_w = min(in_w, max(most_w, standby_w / spec.charge_efficiency))
        for level_wh, most_w in self._discharge_steps:
            if stored_wh <= level_wh + TOLERANCE_WH and most_w < out_w:
                out_w = most_w
        return -in_w, out_w

    def run(self, now: float, stored_wh: float, power_w: float) -> None:
        """Hold this power from now on."""
        spec = self.spec
        rise_w = -power_w / spec.discharge_efficiency if power_w > 0 else -power_w * spec.charge_efficiency
        if spec.standby_w:
            empty = stored_wh <= self.floor_wh + TOLERANCE_WH
            self.standby_w = min(spec.standby_w, rise_w) if empty else spec.standby_w
            rise_w = rise_w - self.standby_w if abs(rise_w - self.standby_w) > _TOLERANCE_W else 0.0
        self._since_s, self._since_wh, self._rise_w, self.due_s = now, stored_wh, rise_w, math.inf
        if rise_w:
            for level_wh in self._levels_wh if rise_w > 0 else reversed(self._levels_wh):
                ahead_wh = level_wh - stored_wh
                if (ahead_wh if rise_w > 0 else -ahead_wh) > TOLERANCE_WH:
                    self._level_wh, self.due_s = level_wh, now + 3600 * ahead_wh / rise_w
                    break

    def shift_clock(self, by_s: float) -> None:
        self._since_s += by_s
        self.due_s += by_s


class Follower:
    """A power that follows its aim late, and no faster than a ramp, which it climbs in steps of a second."""

    def __init__(self, lag_s: float = 0.0, ramp_w_per_s: float | None = None) -> None:
        self._step_w = ramp_w_per_s * _RAMP_STEP_S if ramp_w_per_s else math.inf
        self._wait_s = max(lag_s, _RAMP_STEP_S) if ramp_w_per_s else lag_s
        self.power_w: float | None = None  # None takes up the next aim at once
        self.due_s = math.inf

    def follow(self, now: float, aim_w: float) -> float:
        if self.power_w is None or not self._wait_s or abs(aim_w - self.power_w) <= _TOLERANCE_W:
            self.power_w, self.due_s = aim_w, math.inf
        elif self.due_s == math.inf:
            self.due_s = now + self._wait_s
        elif self.due_s <= now:
            self.power_w = min(max(aim_w, self.power_w - self._step_w), self.power_w + self._step_w)
            self.due_s = math.inf if self.power_w == aim_w else now + _RAMP_STEP_S
        return self.power_w

    def restart(self, power_w: float | None = None) -> None:
        self.power_w, self.due_s = power_w, math.inf


class Balancer:
    """Equipment that nobody steers and that evens out the house's meter: a second battery, or a diverter."""

    def __init__(self, spec: BatterySpec, now: float, grid_w: float = 0.0) -> None:
        self.storage = Storage(spec, now)
        self.power_w = 0.0
        self._target_w = grid_w
        # Two loops on one meter have no single answer unless one of them takes time.
        self._loop = Follower(spec.loop_s or _USUAL_LOOP_S, spec.ramp_w_per_s)
        self._loop.restart(0.0)

    @classmethod
    def diverter(cls, spec: DiverterSpec, now: float) -> "Balancer":
        """A diverter is a battery that never discharges, and whose standby loss is the hot water drawn."""
        tank = BatterySpec(
            capacity_kwh=spec.tank_kwh,
            charge_kw=spec.power_kw,
            discharge_kw=0.0,
            initial_kwh=spec.initial_kwh,
            charge_efficiency=1.0,
            loop_s=spec.reaction_s,
            standby_w=1000 * spec.draw_kw,
        )
        return cls(tank, now, -spec.export_w)

    @property
    def due_s(self) -> float:
        return min(self._loop.due_s, self.storage.due_s)

    def react(self, now: float, grid_w: float) -> bool:
        """Answer the meter, if it is time to. True if the power has changed."""
        before_w, stored_wh = self.power_w, self.storage.stored_wh(now)
        least_w, most_w = self.storage.power_range(stored_wh)
        self._loop.power_w = min(max(before_w, least_w), most_w)
        aim_w = min(max(before_w + grid_w - self._target_w, least_w), most_w)
        if abs(aim_w - self._loop.power_w) <= _TOLERANCE_W:
            aim_w = self._loop.power_w
        self.power_w = self._loop.follow(now, aim_w)
        self.storage.run(now, stored_wh, self.power_w)
        return self.power_w != before_w

    def stop(self, now: float) -> None:
        self.power_w = 0.0
        self._loop.restart(0.0)
        self.storage.run(now, self.storage.stored_wh(now), 0.0)

    def shift_clock(self, by_s: float) -> None:
        self.storage.shift_clock(by_s)
        self._loop.due_s += by_s
