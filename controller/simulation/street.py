"""Real `Home`s and simulated houses on an in-memory network: the daemon's logic with none of its I/O.

    street = SimStreet(residents, {"timezone": "UTC", "tariffs": (AS_PUBLISHED,)}, start_s, prices=published)
    street.sites[0].home.outlook.learner.learn(...)
    for slot in range(count):
        street.live_slot()      # street.sites[i].house has the counters
    street.close_day()          # street.sites[i].home.ledger has the settlements

There are two clocks to choose from. `live_slot` and `step` move the calendar and then wait for the network,
so that nothing is ever late; give them `stepped_settings`. `live` lets both clocks run together, as in the field.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from math import inf
from typing import Any

from controller.core.control.decide import Command as Told
from controller.core.control.limits import OWN_MODE, Range
from controller.core.control.overrides import MAX_MINUTES, Overrides, Request
from controller.core.control.reading import CarReading, Counters, Modes, Reading, TankReading
from controller.core.control.settings import BatterySettings, ControlSettings
from controller.core.control.snapshot import Now
from controller.core.forecast.prices import Published
from controller.core.forecast.series import Series
from controller.core.home.home import Home
from controller.core.home.outlook import GivenNeeds
from controller.core.home.street import Member, Street
from controller.core.ledger.ledger import Saved
from controller.core.ledger.terms import Calendar
from controller.core.protocol.convening import Timing
from controller.core.protocol.identity import KEY_BYTES, Identity, key_text
from controller.core.protocol.node import Node
from controller.core.protocol.sealing import VERSION
from controller.simulation.network import LinkQuality, Network
from sim_devices.consumers import LEAST_AMPS
from sim_devices.house import Command, House, HouseSpec

_ANY_MODES = Modes()
_SETTLE_LIMIT_S = 3600.0
_MOST_ANSWERS = 4


@dataclass(frozen=True)
class SimHome:
    """Who lives in a simulated street: a house, and how its home is set up."""

    name: str
    house: HouseSpec
    settings: ControlSettings
    forecast: tuple[Series, Series] | None = None
    """Load and PV to plan with, in place of the learned forecast."""
    needs: GivenNeeds | None = None
    tells_stays: bool = False
    """Whether the owner says, on plugging in, what the car needs and when it leaves."""


def stepped_settings(battery: BatterySettings | None, step_s: float) -> ControlSettings:
    """For devices without lag on a clock that moves `step_s` at a time."""
    return ControlSettings(
        battery, control=battery is not None, hold_s=step_s, lag_s=0.0, earliest_s=0.0, stepped=True
    )


class Site:
    """One house, and the home that runs in it unless that has crashed."""

    def __init__(self, resident: SimHome, identity: Identity, street: Street, start_s: float) -> None:
        self.resident = resident
        self.identity = identity
        self.house = House(resident.house, start_s, remember=resident.settings.lag_s > 0)
        self.home: Home
        self.running = False
        self.saved = Saved()
        """What its disk holds."""
        # What a fault campaign may change. The last two take effect at the next boot.
        self.clock_error_s = 0.0
        self.meter_lag_s = self.inverter_lag_s = 0.0
        self.modes = Modes()
        self.distort: Callable[[Reading], Reading] | None = None
        self.street = street
        self.wire_version = VERSION
        self.steered: tuple[float | None, ...] = (None, None, None)
        """The last command to the car, the tank and PV."""
        self._visits, self._before_wh = 0, 0.0
        if self.house.car and resident.settings.stepped:
            # Such a house lives by slot means, and switching on and off within a slot gives any mean.
            self.house.car.watts_per_amp = 0.0

    def read(self) -> Reading:
        house = self.house
        meter, inverter = house.state(self.meter_lag_s), house.state(self.inverter_lag_s)
        battery: dict[str, Any] = {}
        flows_kwh: tuple[float | None, float | None] = None, None
        if house.capacity_wh:
            battery = {
                "battery_kw": inverter.battery_w / 1000,
                "charge_percent": min(max(100 * inverter.stored_wh / house.capacity_wh, 0.0), 100.0),
                "capacity_kwh": house.capacity_wh / 1000,
                "max_charge_kw": house.charge_max_w / 1000,
                "max_discharge_kw": house.discharge_max_w / 1000,
            }
            flows_kwh = inverter.charged_wh / 1000, inverter.discharged_wh / 1000
        reading = Reading(
            grid_kw=meter.grid_w / 1000,
            pv_kw=inverter.pv_w / 1000,
            grid_present=not house.power_cut,
            counters=Counters(
                meter.import_wh / 1000, meter.export_wh / 1000, *flows_kwh, inverter.pv_wh / 1000
            ),
            modes=self.modes if battery else _ANY_MODES,
            **battery,
        )
        if house.car or house.tank or self.resident.settings.curtail:
            reading = self._with_appliances(reading)
        return self.distort(reading) if self.distort else reading

    def _with_appliances(self, reading: Reading) -> Reading:
        house, car, tank = self.house, self.house.car, self.house.tank
        if car:
            charger = CarReading(
                car.plugged,
                car.power_w / 1000,
                LEAST_AMPS * car.watts_per_amp / 1000,
                car.spec.charge_kw,
                (car.taken_wh - self._before_wh) / 1000 if car.visits == self._visits else 0.0,
                full=car.allowed_w > 0 and not car.power_w,
            )
            reading = replace(reading, car=charger)
        if tank:
            heater = TankReading(
                tank.power_w / 1000,
                tank.spec.heat_kw,
                temperature_c=tank.celsius,
                satisfied=tank.cut_out and tank.allowed_w > 0,
                heated_kwh=tank.taken_wh / 1000,
            )
            reading = replace(reading, tank=heater)
        limited = self.steered[2] is not None and house.pv_w < house.sun_w
        return replace(reading, can_curtail=True, pv_limited=limited)

    def _greet_car(self, unix_s: float) -> None:
        car = self.house.car
        if car and car.plugged and car.visits != self._visits:
            self._visits, self._before_wh = car.visits, car.taken_wh
            if self.resident.tells_stays:
                minutes = min((car.leaves_s - self.house.now) / 60, MAX_MINUTES)
                self.home.override(Request("car_need", minutes, kwh=car.wanted_wh / 1000), unix_s)

    def cycle(self, unix_s: float, monotonic_s: float) -> None:
        now = Now(unix_s + self.clock_error_s, monotonic_s)
        self._greet_car(now.unix_s)
        self.carry_out(self.home.cycle(self.read(), now), now)

    def carry_out(self, command: Told, now: Now) -> None:
        self.steer(command)
        self.apply(command.range)
        self.home.applied(command.range, now)
        self.record()

    def look(self, unix_s: float, monotonic_s: float) -> None:
        """A cycle that leaves the last command in force."""
        self.home.watch(self.read(), Now(unix_s + self.clock_error_s, monotonic_s))
        self.record()

    def steer(self, told: Told) -> None:
        """The limit on PV goes out with the battery's command."""
        house, before = self.house, self.steered
        self.steered = told.car_kw, told.tank_kw, told.pv_limit_kw
        hold_s = self.resident.settings.hold_s + 1  # A stepped command lasts until the next has come.
        for consumer, kw, before_kw in zip((house.car, house.tank), self.steered, before, strict=False):
            if consumer and (kw, before_kw) != (None, None):
                house.allow(consumer, inf if kw is None else 1000 * kw, hold_s)

    def apply(self, told: Range | None) -> None:
        if (pv_limit_kw := self.steered[2]) is not None:
            low_kw, high_kw = told or OWN_MODE
            limited = Command(1000 * low_kw, 1000 * high_kw, pv_w=1000 * pv_limit_kw)
            self.house.command(limited, self.resident.settings.hold_s)
        elif told is not None:
            self.house.command(
                Command(1000 * told.low_kw, 1000 * told.high_kw), self.resident.settings.hold_s
            )
        elif self.house.commanded:
            self.house.release()

    def record(self) -> bool:
        """Whether the datagrams made so far may leave."""
        if records := self.home.ledger.drain():
            self.saved.write(records)
        return True

    def receive(self, datagram: bytes, now_s: float) -> None:
        self.home.receive(datagram, now_s)

    def poll(self, now_s: float) -> list[tuple[bytes, bytes]]:
        outgoing = self.home.poll(now_s)
        return outgoing if self.record() else []

    def deadline_s(self) -> float:
        return self.home.deadline_s()


class SimStreet:
    """The sites, their network and their clocks."""

    make_node: Callable[..., Node] = Node

    def __init__(
        self,
        residents: Sequence[SimHome],
        terms: Mapping[str, Any],
        start_s: float,
        *,
        prices: Published | None = None,
        seed: int = 0,
        quality: LinkQuality = LinkQuality(),  # noqa: B008 (frozen)
        timing: Timing = Timing(),  # noqa: B008 (frozen)
        make_site: Callable[[SimHome, Identity, Street, float], Site] = Site,
    ) -> None:
        """`terms` holds the keys of a `Street` but for `homes`."""
        self.network = Network(seed, quality)
        identities = [Identity(self.network.random.randbytes(KEY_BYTES)) for _ in residents]
        members = (Member(r.name, key_text(i.public)) for r, i in zip(residents, identities, strict=True))
        self.terms = Street(homes=tuple(members), **terms)
        self.sites = [
            make_site(r, i, self.terms, start_s) for r, i in zip(residents, identities, strict=True)
        ]
        self.unix_s = start_s
        self._prices = prices
        self._timing = timing
        for site in self.sites:
            self.boot(site)

    def boot(self, site: Site) -> None:
        """Start the site's home with no more than it had stored."""
        site.home = home = Home(
            site.identity,
            site.street,
            site.resident.settings,
            self.network.random.randbytes,
            self._timing,
            site.home.overrides if hasattr(site, "home") else Overrides(),
            site.saved,
            site.wire_version,
            site.home.monitor.learner.learnt if hasattr(site, "home") else None,
            make_node=self.make_node,
            remembered=site.home.appliances.remembered if hasattr(site, "home") else None,
        )
        home.bookkeeper.teach(site.saved.slots.values())
        home.outlook.given = site.resident.forecast
        home.outlook.given_needs = site.resident.needs
        if self._prices:
            home.learn_prices(self._prices)
        site.running = True
        self.network.attach(home.key, site)

    def crash(self, site: Site) -> None:
        site.running = False
        self.network.detach(site.home.key)

    def cycle(self, sites: Sequence[Site] | None = None) -> None:
        for site in self.sites if sites is None else sites:
            site.house.advance(self.unix_s)
            if site.running:
                site.cycle(self.unix_s, self.network.now_s)
                self.network.notice(site.home.key)

    def live(self, seconds: float, watch: Callable[[], None] | None = None) -> None:
        """Let both clocks run, with the homes' cycles spread over each period. `watch` is called after each."""
        period_s, end_s = self.sites[0].resident.settings.cycle_s, self.unix_s + seconds
        while self.unix_s < end_s:
            began_s = self.unix_s
            for i, site in enumerate(self.sites):
                # The homes' reads fall within a second or so of each other, as their cycles keep to the clock.
                self.wait_until(began_s + i * min(period_s, 1.5) / len(self.sites))
                self.cycle([site])
            self.wait_until(began_s + period_s)
            for site in self.sites:
                site.house.advance(self.unix_s)
            if watch:
                watch()

    def wait_until(self, unix_s: float) -> None:
        """Let both clocks run, with no cycles."""
        self.network.run(unix_s - self.unix_s)
        self.unix_s = unix_s

    def step(self, unix_s: float) -> None:
        """Move the calendar, and go on once every home has planned, followed and written."""
        self.unix_s = unix_s
        self._first_cycle()
        plans = self._plans_made()
        self._settle()
        if self._plans_made() != plans:
            self.cycle()
            self._settle()
        steered = None
        # What a car or a tank does shows at the meter in the next cycle, and in the street's sum after that.
        for _ in range(_MOST_ANSWERS if any(site.home.appliances.present for site in self.sites) else 0):
            if steered == self._steered_kw():
                break
            steered = self._steered_kw()
            self.cycle()
            self._settle()
        self._last_cycle(has_cycled=self._plans_made() != plans or steered is not None)

    def live_slot(self) -> None:
        """From one boundary to the next. The next slot is planned a second ahead, with no sight of its load."""
        start_s = self.unix_s
        self.step(start_s)
        self.unix_s = start_s + self.terms.slot_s - 1
        for site in self.sites:
            site.house.advance(self.unix_s)
            if site.running:
                site.look(self.unix_s, self.network.now_s)
                self.network.notice(site.home.key)
        self._settle()
        self.unix_s += 1
        for site in self.sites:
            site.house.advance(self.unix_s)

    def close_day(self) -> None:
        """End the last slot and go on to midnight, so that the homes settle. The houses must be idle by now."""
        self.step(self.unix_s)
        midnight_s = next_midnight_s(self.unix_s, self.terms)
        for unix_s in (midnight_s, midnight_s + self.terms.slot_s):
            self.step(unix_s)

    def _steered_kw(self) -> list[float | None]:
        return [kw and round(kw, 2) for site in self.sites for kw in site.steered]

    def _first_cycle(self) -> None:
        self.cycle()

    def _last_cycle(self, *, has_cycled: bool) -> None:
        """`has_cycled` if there has been another since the first."""
        self.cycle()

    def _plans_made(self) -> int:
        return sum(site.home.planner.count for site in self.sites)

    def _settle(self) -> None:
        nodes = [site.home.node for site in self.sites if site.running]
        if not self.network.run(_SETTLE_LIMIT_S, lambda: not any(node.busy for node in nodes)):
            raise RuntimeError(f"the homes were still talking after {_SETTLE_LIMIT_S:g} simulated seconds")


def next_midnight_s(unix_s: float, terms: Street) -> float:
    """The first slot boundary from `unix_s` on at which a local day has ended."""
    day = datetime.fromtimestamp(unix_s - 1, terms.zone).date()
    return float(Calendar(terms.zone, terms.slot_s).end_s(day))
