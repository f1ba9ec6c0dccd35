"""Takes a battery over, keeps a range alive in it, lets it rest in its own mode, and gives it back.

Resting is the usual state, and costs a write or two each way: the owner's settings stay on disk, and what only
prepares the inverter for commands stays in it. A release puts everything back.

A command that the device loses is written again, and reported if that happens twice in half an hour.
"""

import asyncio
import contextlib
import math
from collections import deque
from dataclasses import dataclass, replace
from pathlib import Path

from drivers import store
from drivers.budget import Bucket, DailyBudget
from drivers.control import Control, Known, Values, Words, Write, offsets_of
from drivers.errors import Declined, DeviceError, Refused, Silent
from drivers.owner import OwnerFile
from drivers.ranges import Span
from drivers.source import Source

_CHECK_EVERY_S = 30.0
_LOOK_IN_EVERY_S = 60.0
_OFF_TARGET_W = 100.0
_LEAST_MARGIN_S = 15.0
_LONGEST_TIMER_S = 28_800
_LOSSES_WITHIN_S = 1800.0
_AFTER_REFUSAL_S = 60.0
_QUICK_RELEASES, _SLOW_RELEASE_S = 5, 900.0
# SunSpec allows a written value one second to show.
_READ_BACK_WAITS_S = (0.0, 0.2, 0.8)

NO_TIMER = (
    "It has no revert timer to rely on, so it could keep its last command if this board died; "
    "set accept_no_revert_timer = true for this device if you accept that."
)
FORCED = (
    "It was found in a forced mode that coopgrid has no record of, left by a lost state folder or set by "
    "another controller. Unless you want that, stop the daemon and run `coopgrid release --reset`."
)
_KEEPS_LOSING = (
    "The inverter keeps losing its command; switch off whatever else steers it, such as the maker's "
    "schedules, a remote programme or another home controller."
)


@dataclass(frozen=True)
class _InForce:
    """The range that the inverter was last given, and the state of its revert timer."""

    span: Span
    writes: list[Write]
    timer_s: int
    renewed_s: float
    checked_s: float


class Takeover:
    """All writes to the battery's inverter go through here, and are counted."""

    def __init__(self, state_dir: Path) -> None:
        self.owner = OwnerFile(state_dir)
        self._budget: DailyBudget | None = None
        self._bucket = Bucket()
        self._in_force: _InForce | None = None
        self._resting = False
        self._forced = False
        self._lingered_s = -math.inf
        self._looked_in_s = -math.inf
        self._losses_s: deque[float] = deque(maxlen=2)
        self._timer_runs: bool | None = None
        self._refusal, self._refused_s = "", 0.0
        self._release_tries, self._release_tried_s = 0, 0.0

    @property
    def span(self) -> Span | None:
        return self._in_force.span if self._in_force else None

    @property
    def is_at_rest(self) -> bool:
        """Whether no command of ours can be in force."""
        return self._resting or not self.owner.exists

    def setpoint_lingers(self, control: Control, now_s: float) -> bool:
        """Whether an earlier setpoint would overrule any other range."""
        return abs(now_s - self._lingered_s) < control.lingers_s

    def problem(self, now_s: float) -> str | None:
        if self._forced:
            return FORCED
        if self._budget and self._budget.left(now_s) <= 0:
            return str(_used_up(self._budget))
        return _KEEPS_LOSING if self._keeps_losing(now_s) else None

    def _keeps_losing(self, now_s: float) -> bool:
        """One lost command is a restart; two within a short time are somebody else's doing."""
        return len(self._losses_s) == 2 and abs(now_s - self._losses_s[0]) <= _LOSSES_WITHIN_S

    def has_timer(self, control: Control) -> bool:
        return control.revert_timer and self._timer_runs is not False

    def objection(self, control: Control) -> str | None:
        return next(iter(self.objections(control)), None)

    def objections(self, control: Control) -> list[str]:
        """All of them, for an owner who is still setting up."""
        unaccepted = not self.has_timer(control) and not control.consent.lasting
        return [*([control.objection] if control.objection else []), *([NO_TIMER] if unaccepted else [])]

    def change_every_s(self, device: Source, control: Control) -> float:
        """The mean time between changes that it can keep up all day, however they are bunched."""
        if not control.wears:
            return control.change_every_s
        budget = self._daily(device)
        return (
            budget.change_every_s if control.revert_timer and control.renewal_wears else budget.write_every_s
        )

    def changes_left(self, device: Source, control: Control, now_s: float, urgent: bool = False) -> float:
        budget = self._daily(device)
        self._bucket.every_s = budget.write_every_s if control.wears else control.change_every_s
        return min(
            self._bucket.left(now_s, urgent), max(budget.left(now_s), 0) if control.wears else math.inf
        )

    def _daily(self, device: Source) -> DailyBudget:
        if self._budget is None:
            path = self.owner.path.with_name("device-writes.json")
            self._budget = DailyBudget(path, device.config.writes_per_day)
        return self._budget

    async def command(
        self, device: Source, values: Values, span: Span, urgent: bool, valid_for_s: float, now_s: float
    ) -> Span | None:
        """Return the range that is in force afterwards, or None for its own mode.

        With no change left, the last range stays. If the change was urgent, it gives way to the own mode.
        """
        control, budget = device.control, self._daily(device)
        assert control is not None
        if not (holding := self.owner.exists):
            self._in_force, self._resting = None, False
        last = self._in_force
        if last is None and self._refusal and 0 <= now_s - self._refused_s < _AFTER_REFUSAL_S:
            raise Declined(self._refusal)
        known = Known(values, self.owner.words, self.owner.written)
        outdated = last is not None and control.is_outdated(last.span, known)
        if (outdated or span != self.span) and not self.changes_left(device, control, now_s, urgent):
            if control.wears and budget.left(now_s) <= 0:
                raise _used_up(budget)
            if last is None or urgent or outdated:
                await self.rest(device, values, now_s)
                return None
            span = last.span
        if not holding:
            hand_back = await control.hand_back(values)
            self.owner.begin(store.OwnerSettings(1, device.config, device.serial, hand_back))
        elif self._resting:
            await self._look_in(control, now_s, at_once=True)

        changed = outdated or span != self.span
        timer_s, renew = self._timer(control, budget, valid_for_s, now_s, changed)
        if last and not (changed or renew or _doubtful(last, values, now_s)):
            return span
        writes = await control.run(span, timer_s, Known(values, self.owner.words, self.owner.written))
        found = self.owner.written | await control.read_back(writes + (last.writes if last else []))
        lost = last is not None and await self._is_lost(control, last, found, now_s)
        # A lone loss is made good at once, since the device may have gone back to its full power.
        mend = lost and (not self._keeps_losing(now_s) or self.changes_left(device, control, now_s))
        if last and not (changed or renew or mend):
            self._in_force = replace(last, checked_s=now_s)
            return None if lost else span
        renew = renew or lost
        due = [write for write in writes if (write.renews and renew) or not write.is_in(found)]
        self.owner.cover(control.undo(due, found))
        self._forced = control.is_forced(self.owner.words)
        if wears := any(write.flash for write in due):
            self._spend(budget, now_s)
        if wears or changed:
            self._bucket.spend(now_s)
        # Should a write fail, we no longer know what is in force.
        self._in_force, self._resting, self._release_tries = None, False, 0
        try:
            for write in due:
                await self._send(control, write, now_s)
        except Refused as refusal:
            # Half a command must not stay, and asking again at once would only add writes.
            self._refusal, self._refused_s = f"{refusal} Check that it allows control over Modbus.", now_s
            raise Declined(self._refusal) from None
        renewed_s = now_s if renew or last is None else last.renewed_s
        self._in_force = _InForce(span, writes, timer_s, renewed_s, now_s)
        return span

    async def _is_lost(self, control: Control, last: _InForce, found: Words, now_s: float) -> bool:
        if control.revert_timer and not 0 <= now_s - last.renewed_s < last.timer_s:
            return False  # it has lapsed, as it was told to
        if any(write.is_missing_from(found) for write in last.writes):
            # Not if it may have lapsed by a timer of its own.
            if now_s - last.renewed_s <= 2 * (control.renew_every_s or math.inf):
                self._losses_s.append(now_s)
            return True
        if control.revert_timer and self._timer_runs is None and now_s > last.renewed_s:
            self._timer_runs = await control.timer_is_running()
        return False

    def _timer(
        self, control: Control, budget: DailyBudget, valid_for_s: float, now_s: float, changed: bool
    ) -> tuple[int, bool]:
        """The timer's length, and whether to restart it now. Where that wears, it is made to last longer."""
        margin_s = valid_for_s / 2
        if control.renewal_wears:
            margin_s = max(margin_s, _LEAST_MARGIN_S)
            valid_for_s = max(valid_for_s, budget.renew_every_s + margin_s)
        timer_s = min(max(math.ceil(valid_for_s), 1), _LONGEST_TIMER_S)
        # A change restarts it too, and so saves the write of a renewal.
        if (last := self._in_force) is None or changed:
            return timer_s, True
        age_s = now_s - last.renewed_s
        left_s = last.timer_s - age_s
        runs_out = control.revert_timer and not min(margin_s, timer_s / 2) < left_s <= timer_s + margin_s
        too_old = not 0 <= age_s < (control.renew_every_s or math.inf)
        return (timer_s, True) if runs_out or too_old else (last.timer_s, False)

    def _spend(self, budget: DailyBudget, now_s: float) -> None:
        if budget.left(now_s) <= 0:
            raise _used_up(budget)
        try:
            budget.spend(now_s)
        except OSError as error:
            raise Declined(
                f"Writes cannot be counted in {self.owner.path.parent} ({error.strerror}); check the free space."
            ) from None

    async def rest(self, device: Source, values: Values, now_s: float) -> None:
        """Leave it to its own mode. Never refused for the budget, and nothing is written while it lasts."""
        control = device.control
        assert control is not None
        self._in_force = None
        if self.owner.exists and not self._resting:
            known = Known(values, self.owner.words, self.owner.written)
            await self._restore(device, control, await control.own_mode(known), now_s)
            self._resting, self._looked_in_s = True, now_s
        await self._look_in(control, now_s)

    async def _look_in(self, control: Control, now_s: float, *, at_once: bool = False) -> None:
        """Now and then, see what others have done to an inverter that runs by itself."""
        if at_once or abs(now_s - self._looked_in_s) >= _LOOK_IN_EVERY_S:
            saved = [at for write in self.owner.hand_back if write.readable for at in write.offsets]
            found = await control.look(saved + offsets_of(control.telltales))
            self.owner.adopt(found)
            self._forced = control.is_forced(found) or control.is_forced(self.owner.words)
            self._looked_in_s = now_s

    async def release(self, device: Source, settings: store.OwnerSettings, now_s: float) -> None:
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
            if self._resting:
                with contextlib.suppress(Declined):
                    await self._look_in(device.control, now_s, at_once=True)
            self._resting = False
            await self._restore(device, device.control, self.owner.hand_back, now_s)
        # Otherwise the inverter was replaced, and the old one's settings are not for this one.
        self.owner.remove()

    async def reset(self, device: Source, values: Values, now_s: float) -> None:
        """End whatever command it is under, ours or not."""
        assert device.control is not None
        await self._restore(device, device.control, await device.control.reset(values), now_s)

    async def _restore(self, device: Source, control: Control, writes: list[Write], now_s: float) -> None:
        final = list({write.offset: write for write in writes}.values())
        found = await control.read_back(writes)
        if all(write.is_in(found) or (write.optional and write.readable) for write in final):
            self.owner.written.update({at: found[at] for w in final for at in w.offsets if at in found})
            self._release_tries = 0
            return
        failure = DeviceError("It did not take back all of its own settings; check them in its own app.")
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
                self._daily(device).spend(now_s)
        refusal, before = None, dict(self.owner.written)
        for write in writes:
            if not write.is_in(found):
                try:
                    await self._send(control, write, now_s)
                    found.update(enumerate(write.words, write.offset))
                except Refused as error:
                    refusal = error
        self._release_tries, self._release_tried_s = self._release_tries + 1, now_s
        if refusal:
            # What cannot be read back may count only as a whole.
            unread = (at for write in writes if not write.readable for at in write.offsets)
            self.owner.written.update({at: before[at] for at in unread if at in before})
            raise refusal
        for wait_s in _READ_BACK_WAITS_S:
            await asyncio.sleep(wait_s)
            found = await control.read_back(writes)
            if not any(write.is_missing_from(found) for write in final):
                # Not for each try, or a long fault would leave a debt of hours.
                if wears:
                    self._bucket.spend(now_s)
                self._release_tries = 0
                return
        raise failure

    async def _send(self, control: Control, write: Write, now_s: float) -> None:
        if write.offset == control.lingering_at or self.setpoint_lingers(control, now_s):
            self._lingered_s = now_s
        # Noted first, since a write whose reply is lost may have taken effect.
        before = dict(self.owner.written)
        self.owner.written.update(enumerate(write.words, write.offset))
        try:
            await control.registers.write(control.base + write.offset, write.words)
        except Refused:
            self.owner.written = before
            if not write.optional:
                raise
        except Silent:
            # Look, rather than write it again.
            if not write.is_in(await control.read_back([write])):
                raise


def _used_up(budget: DailyBudget) -> Declined:
    return Declined(
        f"Today's {budget.per_day} writes are used up, so it runs by itself until midnight UTC; "
        "raise writes_per_day if its maker says that these registers do not wear."
    )


def _doubtful(last: _InForce, values: Values, now_s: float) -> bool:
    """Whether to see if the device still has the command."""
    measured_w = values.get("battery_w")
    off_target = measured_w is None or abs(measured_w - last.span.clamp(measured_w)) > _OFF_TARGET_W
    return now_s != last.checked_s and (off_target or abs(now_s - last.checked_s) >= _CHECK_EVERY_S)
