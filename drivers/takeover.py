"""Takes a battery over, keeps a command alive in it, and gives it back.

What must stay true: the owner's settings are on disk before the first write, and leave it only once they
have been read back from the device. So the file alone says whether we hold the battery, to this process and
to any other.
"""

import asyncio
import contextlib
import math
from collections import deque
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec

from drivers import store
from drivers.budget import Bounds, DailyBudget, Pacer
from drivers.control import Control, Values, Write
from drivers.device import Device
from drivers.errors import Declined, DeviceError, Refused, Silent

_CHECK_EVERY_S = 30.0
_OFF_TARGET_W = 100.0
_LEAST_MARGIN_S = 15.0
_LONGEST_TIMER_S = 28_800
_LOSSES_WITHIN_S = 1800.0
_AFTER_REFUSAL_S = 60.0
_QUICK_RELEASES, _SLOW_RELEASE_S = 5, 900.0
# SunSpec allows a written value one second to show.
_READ_BACK_WAITS_S = (0.0, 0.2, 0.8)


@dataclass(frozen=True)
class _InForce:
    battery_w: float
    writes: list[Write]
    timer_s: int
    renewed_s: float
    checked_s: float


class Takeover:
    def __init__(self, state_dir: Path) -> None:
        self.path = state_dir / "owner-settings.json"
        self._budget: DailyBudget | None = None
        self._pacer = Pacer(0.0)
        self._in_force: _InForce | None = None
        self._losses_s: deque[float] = deque(maxlen=2)
        self._timer_runs: bool | None = None
        self._refusal, self._refused_s = "", 0.0
        self._release_tries, self._release_tried_s = 0, 0.0

    @property
    def holding(self) -> bool:
        try:
            return self.path.exists()
        except OSError:
            return True

    def problem(self, now_s: float) -> str | None:
        """One lost command is a restart; two within a short time are somebody else's doing."""
        if len(self._losses_s) < 2 or abs(now_s - self._losses_s[0]) > _LOSSES_WITHIN_S:
            return None
        return (
            "The inverter keeps losing its command; switch off whatever else steers it, such as the maker's "
            "schedules, a remote programme or another home controller."
        )

    def saved(self) -> store.OwnerSettings:
        try:
            return msgspec.json.decode(self.path.read_bytes(), type=store.OwnerSettings)
        except (OSError, msgspec.DecodeError) as error:
            raise DeviceError(
                f"The saved settings in {self.path} cannot be read ({error}); check the inverter's battery "
                "settings by hand, then delete that file."
            ) from None

    def has_timer(self, control: Control) -> bool:
        return control.revert_timer and self._timer_runs is not False

    def objection(self, device: Device, control: Control) -> str | None:
        if control.objection or self.has_timer(control) or device.config.accept_no_revert_timer:
            return control.objection
        return (
            "It has no working revert timer, so it would keep its last command if this board died; "
            "set accept_no_revert_timer = true for this device if you accept that."
        )

    def change_every_s(self, device: Device, control: Control) -> float:
        return self.budget(device).change_every_s if control.wears else control.change_every_s

    def budget(self, device: Device) -> DailyBudget:
        if self._budget is None:
            self._budget = DailyBudget(
                self.path.with_name("device-writes.json"), device.config.writes_per_day
            )
        return self._budget

    async def command(
        self,
        device: Device,
        values: Values,
        wanted_w: float,
        bounds_w: Bounds,
        valid_for_s: float,
        now_s: float,
    ) -> float:
        """Return the power that is in force afterwards, which pacing may keep from being the wanted one."""
        control, budget = device.control, self.budget(device)
        assert control is not None
        self._pacer.every_s = self.change_every_s(device, control)
        if not (holding := self.holding):
            self._in_force = None
        if self._in_force is None:
            if self._refusal and 0 <= now_s - self._refused_s < _AFTER_REFUSAL_S:
                raise Declined(self._refusal)
            ordered = bounds_w[0] == bounds_w[1]
            if not (self._pacer.can_overdraw(now_s) if ordered else self._pacer.has_room(now_s)):
                raise Declined(
                    "It was changed often just now; control resumes in a few minutes, to spare it."
                )
        if not holding:
            await self._take_over(device, control, now_s)

        last = self._in_force
        battery_w = self._pacer.choose(now_s, last.battery_w, wanted_w, bounds_w) if last else wanted_w
        timer_s, renew = self._timer(control, budget, valid_for_s, now_s)
        changed = last is None or battery_w != last.battery_w
        if last and not (changed or renew or control.tracks_load or _doubtful(last, values, now_s)):
            return battery_w

        writes = await control.force(battery_w, timer_s, values)
        found = await control.read_back(writes + (last.writes if last else []))
        lost = last is not None and await self._is_lost(control, last, found, now_s)
        # A lone loss is made good at once, since the device may have gone back to its full power.
        mend = lost and (self.problem(now_s) is None or self._pacer.has_room(now_s))
        if last and not (changed or renew or control.tracks_load or mend):
            self._in_force = replace(last, checked_s=now_s)
            return battery_w
        renew = renew or lost or (changed and control.renews_on_change)
        due = [write for write in writes if (write.renews and renew) or _differs(write, found)]
        if any(write.flash for write in due):
            self._spend(budget, now_s)
        if changed or lost:
            self._pacer.spend()
        # Should a write fail, we no longer know what is in force.
        self._in_force, self._release_tries = None, 0
        try:
            for write in due:
                await _send(control, write)
        except Refused as refusal:
            # Half a command must not stay, and asking again at once would only add writes.
            self._refusal, self._refused_s = f"{refusal} Check that it allows control over Modbus.", now_s
            raise Declined(self._refusal) from None
        renewed_s = now_s if renew or last is None else last.renewed_s
        self._in_force = _InForce(battery_w, writes, timer_s, renewed_s, now_s)
        return battery_w

    async def _is_lost(self, control: Control, last: _InForce, found: dict[int, int], now_s: float) -> bool:
        if control.revert_timer and not 0 <= now_s - last.renewed_s < last.timer_s:
            return False  # it has lapsed, as it was told to
        if any(write.readable and not write.optional and _differs(write, found) for write in last.writes):
            self._losses_s.append(now_s)
            return True
        if control.revert_timer and self._timer_runs is None and now_s > last.renewed_s:
            self._timer_runs = await control.timer_is_running()
        return False

    def _timer(
        self, control: Control, budget: DailyBudget, valid_for_s: float, now_s: float
    ) -> tuple[int, bool]:
        """The timer's length, and whether to restart it now. Where that wears, it is made to last longer."""
        margin_s = valid_for_s / 2
        if control.renewal_wears:
            margin_s = max(margin_s, _LEAST_MARGIN_S)
            valid_for_s = max(valid_for_s, budget.renew_every_s + margin_s)
        timer_s = min(max(math.ceil(valid_for_s), 1), _LONGEST_TIMER_S)
        if (last := self._in_force) is None:
            return timer_s, True
        age_s = now_s - last.renewed_s
        left_s = last.timer_s - age_s
        too_old = age_s >= (control.renew_every_s or math.inf)
        renew = age_s < 0 or too_old or not min(margin_s, timer_s / 2) < left_s <= timer_s + margin_s
        return (timer_s, True) if renew and control.revert_timer else (last.timer_s, False)

    async def _take_over(self, device: Device, control: Control, now_s: float) -> None:
        if control.wears and self.budget(device).left(now_s) <= 0:
            raise _used_up(self.budget(device))
        settings = store.OwnerSettings(1, device.config, device.serial, await control.hand_back())
        try:
            store.save(self.path, settings)
        except OSError as error:
            raise Declined(
                f"Its settings cannot be saved in {self.path.parent} ({error.strerror}), so it is left alone; "
                "make that folder writable and check the free space."
            ) from None

    def _spend(self, budget: DailyBudget, now_s: float) -> None:
        if budget.left(now_s) <= 0:
            raise _used_up(budget)
        try:
            budget.spend(now_s)
        except OSError as error:
            raise Declined(
                f"Writes cannot be counted in {self.path.parent} ({error.strerror}); check the free space."
            ) from None

    async def release(self, device: Device, settings: store.OwnerSettings, now_s: float) -> None:
        """Never refused for the budget. Raises DeviceError, and keeps the file, unless all is restored."""
        self._in_force = None
        same = None in (settings.serial, device.serial) or settings.serial == device.serial
        if device.control is None:
            raise DeviceError(
                f"Its settings cannot be restored yet. {device.why_no_control}"
                if same
                else f"Another device has its address; give the url of the one with serial {settings.serial}."
            )
        if same:
            await self._restore(device, device.control, settings.hand_back, now_s)
        # Otherwise the inverter was replaced, and the old one's settings are not for this one.
        try:
            store.remove(self.path)
        except OSError as error:
            raise DeviceError(
                f"It is released, but {self.path} stays ({error.strerror}); delete it."
            ) from None
        self._release_tries = 0

    async def _restore(self, device: Device, control: Control, writes: list[Write], now_s: float) -> None:
        final = [w for w in {w.offset: w for w in writes}.values() if w.readable and not w.optional]
        found = await control.read_back(writes)
        if all(write.readable for write in writes) and not any(_differs(write, found) for write in final):
            return
        failure = DeviceError("It did not take back all of the owner's settings; check them in its own app.")
        wears = any(write.flash for write in writes)
        # A device that will not take them must not be worn out by our trying.
        if (
            wears
            and self._release_tries >= _QUICK_RELEASES
            and 0 <= now_s - self._release_tried_s < _SLOW_RELEASE_S
        ):
            raise failure
        if wears:
            with contextlib.suppress(OSError):
                self.budget(device).spend(now_s)
        refusal = None
        for write in writes:
            if _differs(write, found):
                try:
                    await _send(control, write)
                    found.update(enumerate(write.words, write.offset))
                except Refused as error:
                    refusal = error
        self._release_tries, self._release_tried_s = self._release_tries + 1, now_s
        if refusal:
            raise refusal
        for wait_s in _READ_BACK_WAITS_S:
            await asyncio.sleep(wait_s)
            found = await control.read_back(writes)
            if not any(_differs(write, found) for write in final):
                # Not for each try, or a long fault would leave a debt of hours.
                if wears:
                    self._pacer.spend()
                return
        raise failure


def _used_up(budget: DailyBudget) -> Declined:
    return Declined(
        f"Today's {budget.per_day} writes are used up, so it runs by itself until midnight UTC; "
        "raise writes_per_day if its maker says that these registers do not wear."
    )


def _doubtful(last: _InForce, values: Values, now_s: float) -> bool:
    """Whether to see if the device still has the command."""
    measured_w = values.get("battery_w")
    off_target = measured_w is None or abs(measured_w - last.battery_w) > _OFF_TARGET_W
    return now_s != last.checked_s and (off_target or abs(now_s - last.checked_s) >= _CHECK_EVERY_S)


def _differs(write: Write, found: dict[int, int]) -> bool:
    return not write.readable or any(found[at] != word for at, word in enumerate(write.words, write.offset))


async def _send(control: Control, write: Write) -> None:
    try:
        await control.registers.write(control.base + write.offset, write.words)
    except Refused:
        if not write.optional:
            raise
    except Silent:
        # It may have taken effect with only the reply lost. Look, rather than write it again.
        if not write.readable or _differs(write, await control.read_back([write])):
            raise
