"""Holds a home's PV to a power, by sharing that among the inverters that can be limited.

The registers are read before each write, and between our limits once a minute. Since a limit over Modbus can set
a Fronius's export cap aside, none is kept, on any make, that would export more than the home did just before it
began. Flash is written only to prepare a SolarEdge or SMA, once in each run.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path

from drivers.budget import DailyBudget
from drivers.config import DeviceConfig
from drivers.curtailment.limiters import NO_LIMITER
from drivers.curtailment.record import Record
from drivers.curtailment.throttle import Throttle
from drivers.errors import DeviceError
from drivers.watch import Watch

# Only preparing for a limit writes to flash, which is once for each run of the daemon.
_PREPARATIONS_PER_DAY = 100
_TIME_LIMIT_S, _SURVEY_LIMIT_S, _RETRY_S = 20.0, 4.0, 60.0
_NEAR_W, _NEAR_SHARE = 60.0, 0.02


class Curtailer:
    """No method raises for a device's fault, and each returns in bounded time."""

    def __init__(
        self, watches: Sequence[Watch], state_dir: Path, watch_for: Callable[[DeviceConfig], Watch]
    ) -> None:
        """`watch_for` reaches a device that has left the configuration."""
        self._record = Record(state_dir)
        self._budget = DailyBudget(state_dir / "pv-limit-writes.json", _PREPARATIONS_PER_DAY)
        self._throttles = {watch: Throttle(watch, self._record, self._budget) for watch in watches}
        self._watch_for = watch_for
        self._failures: dict[str, str] = {}
        self._free_export_w = 0.0
        self._tidied_s: float | None = None

    def _usable(self, pv: Sequence[Watch]) -> list[Throttle]:
        throttles = (self._throttles[watch] for watch in pv)
        return [throttle for throttle in throttles if throttle.limiter and not throttle.why_not]

    def can_curtail(self, pv: Sequence[Watch]) -> bool:
        return bool(self._usable(pv))

    def is_in_force(self, now_s: float) -> bool:
        return any(throttle.limit_w(now_s) is not None for throttle in self._throttles.values())

    def is_binding(self, now_s: float) -> bool:
        """Whether some inverter is at our limit, or may be, so that its PV says nothing of the sun."""
        for watch, throttle in self._throttles.items():
            if throttle.limiter and (limit_w := throttle.limit_w(now_s)) is not None:
                output_w = watch.values.get("inverter_w")
                if output_w is None or output_w > limit_w - _NEAR_W - _NEAR_SHARE * throttle.limiter.rated_w:
                    return True
        return False

    def problems(self, pv: Sequence[Watch] | None) -> list[str]:
        """`pv` is None where the home does not curtail."""
        if pv is None:
            return list(self._failures.values())
        lacking = NO_LIMITER if self.can_curtail(pv) else None
        throttles = [self._throttles[watch] for watch in pv]
        found = [
            f"{t.name}: PV is not curtailed. {t.why_not}"
            for t in throttles
            if t.why_not not in (None, lacking)
        ]
        none = [] if pv else ["curtail is true, but no device measures PV."]
        return [*none, *found, *self._failures.values()]

    async def survey(self, pv: Sequence[Watch], now_s: float) -> None:
        """After each reading. It writes nothing."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_SURVEY_LIMIT_S):
                for throttle in (self._throttles[watch] for watch in pv if watch.values):
                    try:
                        await throttle.survey(now_s)
                    except DeviceError as error:
                        throttle.why_not = str(error)

    async def limit(
        self, pv: Sequence[Watch], pv_w: float | None, grid_w: float | None, valid_for_s: float, now_s: float
    ) -> None:
        """Call in every cycle. None lifts the limit."""
        if not self.is_in_force(now_s):
            self._free_export_w = max(-(grid_w or 0.0), 0.0)
        outputs_w = {} if pv_w is None or grid_w is None else self._share(pv, pv_w, grid_w, now_s)
        self._failures = {}
        await asyncio.gather(
            *(
                self._attempt(
                    throttle.name,
                    throttle.limit(outputs_w[throttle], valid_for_s, now_s)
                    if throttle in outputs_w
                    else throttle.lift(now_s),
                )
                for watch, throttle in self._throttles.items()
                if watch.values
            )
        )

    def _share(self, pv: Sequence[Watch], pv_w: float, grid_w: float, now_s: float) -> dict[Throttle, float]:
        """The AC output for each inverter; nothing if the limit is not needed, or not safe."""
        ratings_w = {
            throttle: throttle.limiter.rated_w
            for throttle in self._usable(pv)
            if throttle.limiter and None not in map(throttle.watch.values.get, ("pv_w", "inverter_w"))
        }
        made_w = {watch: watch.values.get("pv_w") or 0.0 for watch in pv}
        if not ratings_w or not (self.is_in_force(now_s) or sum(made_w.values()) > pv_w):
            return {}
        left_w = max(
            pv_w - sum(w for watch, w in made_w.items() if self._throttles[watch] not in ratings_w), 0.0
        )
        outputs_w, export_w = {}, -grid_w
        for throttle, rated_w in ratings_w.items():
            values, share_w = throttle.watch.values, left_w * rated_w / sum(ratings_w.values())
            assert throttle.limiter is not None
            least_w = throttle.limiter.least_percent / 100 * rated_w
            outputs_w[throttle] = max(share_w + (values.get("battery_w") or 0.0), least_w)
            export_w += outputs_w[throttle] - (values["inverter_w"] or 0.0)
        # On a Fronius, and perhaps others, any limit over Modbus can set the grid operator's cap on export aside.
        return outputs_w if export_w <= self._free_export_w + _NEAR_W else {}

    async def release(self, now_s: float) -> list[str]:
        """Put back all that is saved. Returns what went wrong."""
        self._failures = {}
        try:
            held = dict(self._record.held)
            holders = [self._holder(name, each.device, each.serial) for name, each in held.items()]
        except (DeviceError, ValueError) as error:
            return [str(error)]
        await asyncio.gather(*(self._attempt(t.name, t.lift(now_s, for_good=True)) for t in holders))
        return [
            f"{failure} If it has gone for good, delete {self._record.path}."
            for failure in self._failures.values()
        ]

    async def tidy(self, now_s: float) -> bool:
        """Release what an earlier process left, without waiting for it in every cycle. True once that is done."""
        if self._tidied_s is not None and abs(now_s - self._tidied_s) < _RETRY_S:
            return False
        self._tidied_s = now_s
        failures = await self.release(now_s)
        self._failures = dict(zip(failures, failures, strict=True))
        return not failures

    def _holder(self, name: str, config: DeviceConfig, serial: str | None) -> Throttle:
        alike = [watch for watch in self._throttles if watch.device.config.driver == config.driver]
        moved = [watch for watch in alike if serial is not None and watch.device.serial == serial]
        watch = next(iter([w for w in moved if w.device.name == name] or moved), None)
        watch = watch or next((w for w in alike if w.device.name == name), None) or self._watch_for(config)
        own = self._throttles.get(watch)
        return own if own and own.name == name else Throttle(watch, self._record, self._budget, name)

    async def _attempt(self, name: str, work: Awaitable[None]) -> None:
        try:
            async with asyncio.timeout(_TIME_LIMIT_S):
                await work
        except (DeviceError, TimeoutError) as error:
            self._failures[name] = f"{name}: Its limit on PV: {str(error) or 'It is too slow to answer.'}"
