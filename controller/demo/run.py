"""Starts a demo street and steps it through its day.

Daemons and simulators are separate processes, one of each for a home. The calendar starts at today's midnight in
UTC, and moves on only when every daemon has planned and written. Money is shown as EUR. A Kostal rests for two
steps after each setpoint.
"""

import itertools
import socket
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from controller.config.case import Case
from controller.core.home.status import Status
from controller.core.home.street import MAX_PLAN_SLOTS
from controller.demo.appliances import check_cars
from controller.demo.charges import MOST_BANDS, fee_bands, own_peaks
from controller.demo.files import SLOTS_PER_WINDOW, DemoFiles, Options
from controller.demo.outcome import State, outcome
from controller.documents.errors import InputError
from controller.simulation.plan import Result
from controller.simulation.processes import ChildFailed

MAX_HOMES = 100
_DAY_S = 86_400
_GLANCE_AT = 0.9  # of a step
_DISCOVERY_S = 15.0
_PROGRESS_LINES = 24


def check_case(case: Case, name: str) -> None:
    if len(case.homes) > MAX_HOMES:
        raise InputError(f"{name}: homes has {len(case.homes)} entries; a demo starts at most {MAX_HOMES}")
    if len(case.buy) > MAX_PLAN_SLOTS or len(case.buy) * case.step_minutes > 31 * 1440:
        raise InputError(
            f"{name}: buy has {len(case.buy)} slots; a demo takes at most {MAX_PLAN_SLOTS}, within 31 days. "
            "Replay longer cases with coopgrid backtest"
        )
    if case.step_minutes % 1 or 1440 % case.step_minutes:
        raise InputError(
            f"{name}: step_minutes is {case.step_minutes:g}; daemons need a whole part of a day, like 15"
        )
    check_cars(case, name)
    if case.method == "codes" and (
        np.any(case.sharing_fee) or any(each.peak_per_kw for each in case.homes) or case.peak_per_kw
    ):
        raise InputError(f"{name}: CoDES cannot plan for a sharing fee or a peak charge; use --method admm")
    if len(fee_bands(case, 0.0)) > MOST_BANDS:
        raise InputError(
            f"{name}: sharing_fee changes more often than a tariff's {MOST_BANDS} bands can; use coopgrid plan"
        )


def check_ports(ports: range) -> None:
    for port in ports:
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError as error:
            raise ChildFailed(
                f"cannot serve on port {port}: {error.strerror}; give --serve another"
            ) from None


class Demo:
    """One run of the demo. Its processes end when `rig` is left."""

    def __init__(self, folder: Path, case: Case, options: Options, say: Callable[[str], None]) -> None:
        self.files = DemoFiles(folder, case, time.time() // _DAY_S * _DAY_S, options)
        self._case = case
        self._options = options
        self._say = say
        self.rig = self.files.rig
        self._unix_s = self.files.start_s

    def start(self) -> None:
        files, count = self.files, len(self._case.homes)
        self._say(
            f"Starting {count} simulated {'house' if count == 1 else 'houses'}, each with its own daemon"
        )
        for i, home in enumerate(self.rig.homes):
            home.start_sim(files.bench(i))
        for i in range(count):
            files.write_config(i)
        self.rig.start(files.start_s, files.needs(0))
        for home, peak in zip(self.rig.homes, own_peaks(self._case), strict=False):
            home.daemon.ask(peak=peak)
        until_s = time.monotonic() + _DISCOVERY_S + count
        while any(answer["found"] < count - 1 for answer in self.rig.ask_daemons()):
            if time.monotonic() > until_s:
                self._say(
                    "Multicast does not work on this machine's loopback, so the daemons are given addresses"
                )
                self.rig.introduce()
                return
            time.sleep(0.1)
        if count > 1:
            self._say("The daemons found each other by zeroconf")

    def live(self, finished: Callable[[Result], None]) -> None:
        """Calls `finished` after the case's last slot. While serving, it then goes round again for ever."""
        files, count = self.files, len(self._case.buy)
        states: list[list[State]] = []
        plans: list[Status] = []
        for slot in itertools.count():
            for offset_s in range(0, files.slot_s, files.step_s):
                began_s = time.monotonic()
                houses = self._step(files.start_s + slot * files.slot_s + offset_s)
                if offset_s == 0 and slot <= count:
                    states.append(houses)
                    plans = plans or self._first_plans()
                    if slot == count:
                        finished(outcome(self._case, plans, states, self._settled_days()))
                        if not files.repeats:
                            return
                    elif slot % -(-count // _PROGRESS_LINES) == 0:
                        self._tell(slot)
                if files.repeats:
                    time.sleep(max(began_s + files.step_s / self._options.speed - time.monotonic(), 0))
            if files.repeats and slot % SLOTS_PER_WINDOW == SLOTS_PER_WINDOW - 1:
                files.write_series(slot)
                for home, needs in zip(self.rig.homes, files.needs(slot), strict=True):
                    home.daemon.ask(needs=needs)

    def _step(self, unix_s: float) -> list[State]:
        """The clock moves on only when every daemon has planned, followed and written."""
        if unix_s > self._unix_s:
            # A device without counters is metered by its power, which must be seen within the step: at its
            # end, the load has changed and the battery may just have filled.
            glance_s = self._unix_s + _GLANCE_AT * min(unix_s - self._unix_s, self.files.step_s)
            for at_s in self._glances_s(glance_s, unix_s):
                self.rig.ask_sims(now=at_s)
                self.rig.ask_daemons(now=at_s, write=False)
            if self.files.repeats:
                self.rig.talk()  # Plan ahead of the slot, or the pages would show each home alone meanwhile.
        self._unix_s = unix_s
        return self.rig.step(unix_s)

    def _glances_s(self, glance_s: float, end_s: float) -> list[float]:
        """In its own mode a battery fills or empties within a step, so it is also read just before that."""
        times_s = {glance_s}
        if self.files.lacks_counters:
            for home, house in zip(self._case.homes, self.rig.ask_sims(), strict=True):
                if (battery := home.household().battery) and (battery_kw := house["battery_w"] / 1000):
                    spare_kwh = house["stored_wh"] / 1000 - (
                        battery.min_kwh if battery_kw > 0 else battery.capacity_kwh
                    )
                    times_s.add(self._unix_s + 3600 * spare_kwh / battery.drawn_kwh(battery_kw, 1.0) - 1)
            times_s.add(end_s - 1)
        return sorted(at_s for at_s in times_s if self._unix_s < at_s < end_s)

    def _first_plans(self) -> list[Status]:
        statuses = self.rig.statuses()
        for status in statuses:
            if status.mode != "street" or status.plan is None:
                raise ChildFailed(
                    " ".join([f"{status.name} is not in the plan.", status.summary, *status.problems])
                )
        plans = [status.plan for status in statuses if status.plan]
        certified = "certified" if plans[0].converged else "not certified"
        self._say(f"Agreed on a plan by {plans[0].method} in {plans[0].rounds} rounds, {certified}")
        return statuses

    def _settled_days(self) -> list[list[State]]:
        files = self.files
        if self._unix_s % _DAY_S:
            if files.repeats:
                return []
            self._step(-(-self._unix_s // _DAY_S) * _DAY_S)
        return [answer["days"] for answer in self.rig.ask_daemons(report=True)]

    def _tell(self, slot: int) -> None:
        houses = self.rig.ask_sims()
        load, pv, battery, grid = (
            sum(h[key] for h in houses) / 1000 for key in ("load_w", "pv_w", "battery_w", "grid_w")
        )
        more = "".join(
            f"  {name} {sum(h[key] for h in houses) / 1000:4.1f}"
            for name, key, kind in (("cars", "car_w", "car"), ("tanks", "heater_w", "tank"))
            if any(getattr(home, kind) for home in self._case.homes)
        )
        self._say(
            f"{time.strftime('%H:%M', time.gmtime(self._unix_s))}  price {self._case.buy[slot]:<6.3g} load {load:5.1f}"
            f"  PV {pv:5.1f}{more}  batteries {round(battery, 1) + 0:+5.1f}  grid {round(grid, 1) + 0:+5.1f} kW"
        )
