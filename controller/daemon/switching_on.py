"""The last step of setting up: control is switched on, and tried once while the owner watches."""

import asyncio
import time
from collections.abc import Callable
from statistics import median
from typing import TYPE_CHECKING, Literal

import msgspec

from controller.config.editing import change_home
from controller.core.control.overrides import Overrides, Request
from controller.core.control.reading import Reading
from controller.core.joining.papers import fingerprint
from controller.daemon.board import THIS_FLAT
from controller.daemon.device_setup import CONSENT_KEY, device_table, reverse_meter, to_put_right, values_of
from controller.documents.errors import InputError
from controller.panel.interface import Refused
from controller.panel.setup import Check, SetupRequest, SetupView
from drivers.outline import outline

if TYPE_CHECKING:
    from controller.daemon.service import Daemon

_TEST_KW = 1.0
_WAIT_S = 90.0
_SAMPLES = 3
_CLOSE_PART = 0.25


class _Failed(Exception):
    """The message says what was seen."""


class SwitchingOn:
    """It outlives a daemon: a changed configuration gets a new one, in the same process."""

    def __init__(self) -> None:
        self._check: Check | None = None
        self._is_due = False
        self._test: asyncio.Task[None] | None = None

    def answer(self, daemon: "Daemon", body: bytes) -> SetupView:
        request, config = msgspec.json.decode(body, type=SetupRequest), daemon.config
        is_testing = self._check is not None and self._check.state == "running"
        if request.action != "show" and (
            daemon.successor or (is_testing and request.action != "control_off")
        ):
            raise Refused("the last change is still under way; try again in a moment")
        match request.action:
            case "control_on":
                self._switch_on(daemon, request.accept_no_revert_timer)
            case "control_off":
                self.stop()
                daemon.follow(change_home(config, {"control": False}))
                self._check = None
            case "reverse" if THIS_FLAT.get():
                raise Refused("on a board for several flats, only whoever runs it can turn a meter round")
            case "reverse" if not config.home.control:
                daemon.follow(reverse_meter(config))
                self._check = None
            case "reverse":
                raise Refused("switch control off first")
            case action if action != "show":
                raise Refused(f"this home is set up already; change {config.path} and restart the daemon")
        status = daemon.status()
        return SetupView(
            "running",
            status.name,
            fingerprint(daemon.home.key),
            busy="Applying the change" if daemon.successor else None,
            problems=to_put_right(status.problems),
            values=values_of(_reading(daemon)),
            battery=None if config.home.battery is None else {},
            check=self._check,
            control=config.home.control,
            needs_consent=_needs_consent(daemon),
        )

    def start(self, daemon: "Daemon") -> None:
        if self._is_due:
            self._is_due, self._test = False, asyncio.create_task(self._run(daemon))

    def stop(self) -> None:
        if self._test:
            self._test.cancel()
            self._test = None

    def _switch_on(self, daemon: "Daemon", consents: bool) -> None:
        config = daemon.config
        if config.home.battery is None:
            raise Refused(
                "this home has no battery to test; for a charger or a heater, set control = true by hand"
            )
        if obstacles := [each for each in daemon.plant.unsteerable if not (consents and CONSENT_KEY in each)]:
            raise Refused(" ".join(obstacles))
        if daemon.home.overrides != Overrides():
            raise Refused("an override is in force, which the test would end; clear it first")
        changes: dict[str, object] = {"control": True}
        if _needs_consent(daemon):
            changes["devices"] = [
                device_table(device)
                | (
                    {CONSENT_KEY: True}
                    if "battery" in outline(device, config.maps_dir).possible_parts
                    else {}
                )
                for device in config.home.devices
            ]
        daemon.follow(change_home(config, changes))
        self._is_due, self._check = True, Check("running", ["Switching control on."])

    def _say(self, line: str, state: Literal["running", "passed", "failed"] = "running") -> None:
        self._check = Check(state, [*(self._check.lines if self._check else ()), line])

    async def _run(self, daemon: "Daemon") -> None:
        try:
            await self._try_out(daemon)
            self._say("Control is on. From now the battery follows the street's plan.", "passed")
        except (_Failed, Refused) as failure:
            try:
                daemon.follow(change_home(daemon.config, {"control": False}))
                self._say(f"{failure} Control is off again.", "failed")
            except InputError as error:
                self._say(f"{failure} Control is still on, since {error}.", "failed")
        finally:
            daemon.override(Request("clear"))

    async def _try_out(self, daemon: "Daemon") -> None:
        # Pausing first keeps the plan from moving the battery while it is measured.
        daemon.override(Request("pause", minutes=10))
        await _until(
            daemon,
            lambda: bool(daemon.home.snapshot and daemon.home.snapshot.battery),
            "The battery could not be read.",
        )
        grid_kw, battery_kw = await _measure(daemon)
        request, wanted_kw = _trial(daemon, battery_kw)
        doing = f"{request.kind} at {abs(wanted_kw):g} kW" if wanted_kw else "rest"
        self._say(f"Asking the battery to {doing}. The maker's app should show the same.")
        daemon.override(request)
        margin_kw = _CLOSE_PART * min(abs(wanted_kw - battery_kw), _TEST_KW)
        await _until(
            daemon,
            lambda: (
                (now_kw := _reading(daemon).battery_kw) is not None and abs(now_kw - wanted_kw) < margin_kw
            ),
            f"The battery did not {doing}. Check that the inverter allows control, and that nothing else steers it.",
        )
        self._say("The battery did so.")
        await asyncio.sleep(daemon.home.settings.lag_s / 2)
        then_grid_kw, then_battery_kw = await _measure(daemon)
        shown = (grid_kw - then_grid_kw) / ((then_battery_kw - battery_kw) or margin_kw)
        if shown < -0.5:
            raise _Failed("The meter moved the wrong way, so it is reversed. Turn it round, and try again.")
        if not 0.5 < shown < 1.7:
            raise _Failed(
                "The meter did not show that move. Try again while the house is quiet, or check the meter."
            )
        self._say("The meter showed it, in the right direction.")
        daemon.override(Request("pause", minutes=10))
        await _until(
            daemon, lambda: not daemon.plant.holding, "The inverter did not take its own settings back."
        )
        self._say("The inverter took its own settings back, as it will whenever coopgrid stops.")


def _needs_consent(daemon: "Daemon") -> bool:
    return any(CONSENT_KEY in obstacle for obstacle in daemon.plant.unsteerable)


def _reading(daemon: "Daemon") -> Reading:
    return daemon.home.snapshot.reading if daemon.home.snapshot else Reading()


def _trial(daemon: "Daemon", now_kw: float) -> tuple[Request, float]:
    """A command that the battery has room for, and that differs clearly from what it does by itself."""
    battery = daemon.home.snapshot and daemon.home.snapshot.battery
    if not battery:
        raise _Failed("The battery could not be read.")
    if abs(now_kw) > _TEST_KW / 2:
        return Request("hold", minutes=5), 0.0
    if battery.initial_kwh < 0.85 * battery.capacity_kwh and _reading(daemon).grid_charging is not False:
        power_kw = round(min(_TEST_KW, battery.charge_kw), 1)
        if power_kw > _TEST_KW / 2 and battery.charge_from == "any":
            return Request("charge", 5, power_kw), -power_kw
    power_kw = round(min(_TEST_KW, battery.discharge_kw), 1)
    if battery.initial_kwh > battery.min_kwh + 0.05 * battery.capacity_kwh and power_kw > _TEST_KW / 2:
        return Request("discharge", 5, power_kw), power_kw
    raise _Failed("The battery has no room to move just now. Try again when it is partly charged.")


async def _measure(daemon: "Daemon") -> tuple[float, float]:
    """The grid's power without the sun's part in it, and the battery's."""
    samples = []
    for _ in range(_SAMPLES):
        await asyncio.sleep(daemon.home.settings.cycle_s)
        reading = _reading(daemon)
        if reading.grid_kw is None or reading.battery_kw is None:
            raise _Failed("The meter or the battery stopped answering.")
        samples.append((reading.grid_kw + (reading.pv_kw or 0.0), reading.battery_kw))
    return median(grid for grid, _ in samples), median(battery for _, battery in samples)


async def _until(daemon: "Daemon", is_so: Callable[[], bool], otherwise: str) -> None:
    until_s = time.monotonic() + _WAIT_S
    while not is_so():
        if time.monotonic() > until_s:
            raise _Failed(" ".join(filter(None, (otherwise, daemon.plant.problem))))
        await asyncio.sleep(daemon.home.settings.cycle_s / 3)
