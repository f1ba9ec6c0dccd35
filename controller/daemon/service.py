"""The daemon: one `Home`, its devices, its store and its ways in and out."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import date
from typing import TYPE_CHECKING, Protocol

import msgspec
import structlog

from controller import VERSION
from controller.config.home import Config
from controller.core.control.learning import Learnt
from controller.core.control.overrides import Overrides, Request
from controller.core.control.settings import ControlSettings
from controller.core.control.snapshot import Now
from controller.core.forecast.learner import HISTORY_DAYS
from controller.core.forecast.series import Series
from controller.core.home import report
from controller.core.home.appliances import Remembered
from controller.core.home.home import Home
from controller.core.home.status import Status
from controller.core.home.street import SETTLING_LEVEL, Street
from controller.core.joining import news
from controller.core.ledger.corrections import Correction
from controller.core.protocol.messages import Objection
from controller.daemon.board import THIS_FLAT
from controller.daemon.event_log import EventLog
from controller.daemon.feeds import Feeds
from controller.daemon.forecast_files import ForecastFiles
from controller.daemon.joining import Joining
from controller.daemon.plant import Plant
from controller.daemon.systemd import notify
from controller.daemon.udp import UdpTransport
from controller.panel.interface import Refused
from controller.panel.local import PENDING, LocalSocket
from controller.store.backups import DailyCopies

if TYPE_CHECKING:
    from controller.daemon.discovery import Discovery
    from controller.daemon.preview_prices import PreviewPrices
    from controller.daemon.switching_on import SwitchingOn

log = structlog.get_logger()
_STALLED_AFTER_S = 60.0
_ANSWER_S = 0.3


class CannotStart(Exception):
    """Something outside the configuration, such as a port in use, keeps the daemon from starting."""


class NotReleased(Exception):
    """The daemon has stopped, but a device does not have its own settings back."""


class Service(Protocol):
    """A part that runs beside the control cycle, and can add problems to the status."""

    async def start(self) -> None: ...
    async def stop(self) -> None: ...
    def problems(self) -> list[str]: ...


class Daemon:
    """Starts and stops the parts, and runs the cycle: read, decide, write, record."""

    def __init__(self, config: Config, settings: ControlSettings, clock: Callable[[], float]) -> None:
        """`clock` is the calendar. Call it inside the event loop."""
        self._config = config
        self._clock = clock
        self.identity = config.identity()
        self._copies = DailyCopies(config.state_dir, config.identity().public)
        self._store = self._copies.open_store(lambda: notify("EXTEND_TIMEOUT_USEC=60000000"))
        street, network = config.street, config.home.network
        self.home = home = Home(
            config.identity(),
            street,
            settings,
            os.urandom,
            network.timing,
            self._store.get("overrides", Overrides) or Overrides(),
            self._store.saved,
            learnt=self._store.get("limits", Learnt),
            remembered=self._store.get("appliances", Remembered),
        )
        home.set_recording(self._store.recording)
        self.plant = Plant(config, clock, stepped=settings.stepped)
        try:
            self.wire = UdpTransport(home, network, self._record)
        except OSError as error:
            raise CannotStart(
                f"cannot listen on {network.host} port {network.port}: {error.strerror}; "
                f"change host or port under [network] in {config.path}"
            ) from None
        self._events = EventLog(home)
        self._services: list[Service] = []
        self._cycled_s = time.monotonic()
        self.successor: Config | None = None
        self.outdated = asyncio.Event()
        self.switching_on: SwitchingOn | None = None
        self._discovery: Discovery | None = None
        self._preview_prices: PreviewPrices | None = None
        self._following: asyncio.Task[None] | None = None
        self.joining = Joining(config, street, clock, self.wire.addresses, self.wire.send, self._change_terms)
        self.wire.aside = self.joining.receive
        self.joining.tick(self._too_old())
        self._fed = home.street.tariffs
        self._feeds = self._new_feeds()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """However this is left, the inverter is released first. Raises `NotReleased` if that fails."""
        config, home = self._config, self.home
        files = ForecastFiles(config, home.outlook)
        async with AsyncExitStack() as stack:
            stack.callback(self._copies.finish)
            stack.callback(self._store.close)
            stack.callback(lambda: self._store.write(home.ledger.drain(checkpoint=True)))
            services = await stack.enter_async_context(AsyncExitStack())
            stack.push_async_callback(self._release)
            stack.callback(self.wire.close)

            async def start(service: Service) -> None:
                await service.start()
                services.push_async_callback(service.stop)
                self._services.append(service)

            files.learn_history(self._clock())
            # A clock that is not set yet must not cost the home what it has learned.
            last_s = self._store.saved.progress.read_s if self._store.saved.progress else 0.0
            for age in range(HISTORY_DAYS, -1, -1):  # By the day, to spare memory.
                from_s = last_s - age * 86_400
                home.bookkeeper.teach(self._store.history(from_s, min(from_s + 86_400, last_s + 1)))
            await start(files)
            await self._feeds.start()
            services.push_async_callback(lambda: self._feeds.stop())
            # The first cycle writes nothing; it gives the page and the neighbours something true to see.
            await self.cycle(write=False)
            for service in self._ways_in():
                await start(service)
            self._following = asyncio.create_task(self.wire.follow_roster())
            stack.callback(lambda: self._following and self._following.cancel())
            log.info(
                "started", home=config.name, port=self.wire.port, control=config.home.control, version=VERSION
            )
            notify("READY=1")
            yield
        if self.plant.holding:
            raise NotReleased

    async def cycle(self, *, write: bool = True) -> None:
        if self._fed != self.home.street.tariffs:
            await self._feeds.stop()
            self._fed, self._feeds = self.home.street.tariffs, self._new_feeds()
            await self._feeds.start()
        reading = await self.plant.read()
        self.joining.tick(self._too_old())
        now = Now(self._clock(), time.monotonic())
        command = self.home.cycle(reading, now)
        self.wire.flush()
        if write:
            in_force = await self.plant.apply(command)
            self.home.applied(in_force, Now(now.unix_s, time.monotonic()))
            action = self.home.overrides.at(now.unix_s).action
            watching = action is not None and action.kind in ("pause", "observe")
            await self.plant.apply_to_appliances(command, steering=not watching, grid_kw=reading.grid_kw)
            self._events.tell(self._problems())
        self._record()
        self._store.put("limits", self.home.monitor.learner.learnt)
        if self.home.appliances.present:
            self._store.put("appliances", self.home.appliances.remembered)
            self._store.put("overrides", self.home.overrides)
        self._copies.tend(now.unix_s)
        self._cycled_s = time.monotonic()
        notify("WATCHDOG=1")

    async def keep_cycling(self) -> None:
        """Cycles keep to the calendar, so that neighbours read their meters at about the same moment."""
        period_s = self.home.settings.cycle_s
        self.wire.resume()
        while True:
            await asyncio.sleep(period_s - (self._clock() + period_s / 20) % period_s + period_s / 20)
            await self.cycle()

    @property
    def street(self) -> Street:
        return self.home.street

    def status(self) -> Status:
        home = self.home
        web = self._config.home.web
        changes = news.under_way(self.joining.proposals, home.key, self.joining.invitations, self._too_old())
        status = report.status(home, self._problems())
        status = msgspec.structs.replace(status, page=web and web.url(), changes=list(changes))
        status = msgspec.structs.replace(status, devices=self.plant.devices)
        decided = home.snapshot is None or home.snapshot.overrides == home.overrides
        return status if decided else msgspec.structs.replace(status, summary=PENDING)

    def override(self, request: Request) -> None:
        steers = request.kind in ("hold", "charge", "discharge") and self.home.settings.control
        if steers and self.plant.unsteerable:
            raise Refused(" ".join(self.plant.unsteerable))
        try:
            self.home.override(request, self._clock())
        except ValueError as error:
            raise Refused(str(error)) from None
        self._store.put("overrides", self.home.overrides)
        log.info("override", kind=request.kind, minutes=0 if request.kind == "clear" else request.minutes)

    def correct(self, correction: Correction) -> list[date]:
        try:
            days = self.home.ledger.correct(correction)
        except ValueError as error:
            raise Refused(str(error)) from None
        self._record()
        log.info("correction", kind=type(correction).__name__, days=len(days), reason=correction.reason)
        return days

    @property
    def config(self) -> Config:
        return self._config

    def follow(self, config: Config) -> None:
        """Give way to a daemon with this configuration, once the owner's request has been answered."""
        config.check()
        self.successor = config
        asyncio.get_running_loop().call_later(_ANSWER_S, self.outdated.set)

    def answer(self, subject: str, body: bytes) -> object:
        if subject == "setup":
            from controller.daemon.switching_on import SwitchingOn

            self.switching_on = self.switching_on or SwitchingOn()
            return self.switching_on.answer(self, body)

        from controller.daemon.preview_prices import PreviewPrices
        from controller.daemon.street_requests import StreetRequests
        from controller.panel.street import StreetRequest

        self._preview_prices = self._preview_prices or PreviewPrices(
            self._config, self._clock, self.home.book
        )
        other_clocks = {key for key, why in self.home.node.objections.items() if why == Objection.CLOCK}
        requests = StreetRequests(self.joining, self.wire.port, self._preview_prices, other_clocks)
        return requests.answer(msgspec.json.decode(body, type=StreetRequest))

    def healthy(self) -> bool:
        return time.monotonic() - self._cycled_s < _STALLED_AFTER_S

    def _record(self) -> bool:
        """Whether the datagrams made so far may leave: they may speak of records that could not be stored."""
        was_recording = self.home.ledger.recording
        self.home.set_recording(self._store.write(self.home.ledger.drain()))
        return self._store.recording or not was_recording

    def _problems(self) -> list[str]:
        own = (self.plant.problem, *self._store.problems, *self._copies.problems, *self.joining.problems())
        return [
            *filter(None, own),
            *(problem for service in (self._feeds, *self._services) for problem in service.problems()),
        ]

    def _new_feeds(self) -> Feeds:
        config, street = self._config, self.home.street
        return Feeds(
            street.tariffs,
            config.home.feeds,
            zone=street.zone,
            base=config.base,
            state_dir=config.state_dir,
            clock=self._clock,
            on_prices=self.home.learn_prices,
            on_pv=self._learn_weather,
        )

    def _change_terms(self, street: Street) -> None:
        self._config.street = street
        self.home.change_terms(street)
        if self._discovery:
            self._discovery.roster = street.members
        if self._following:
            self._following.cancel()
            self._following = asyncio.create_task(self.wire.follow_roster())

    def _too_old(self) -> set[bytes]:
        return {key for key, level in self.home.node.levels.items() if level < SETTLING_LEVEL}

    def _learn_weather(self, pv_kw: Series) -> None:
        self.home.outlook.weather = pv_kw

    def _someone_absent(self) -> bool:
        street, plan = self.home.street, self.home.plan
        return plan is None or len(plan.members) < len(street.planners(street.day_of(plan.inputs.slot)).keys)

    def _ways_in(self) -> list[Service]:
        config, settings, key = self._config, self._config.home, self.home.key
        services: list[Service] = [LocalSocket(self, config.state_dir, self.correct, self.answer)]
        if settings.network.zeroconf:
            from controller.daemon.discovery import Discovery

            roster, own = config.street.members, (settings.network.host, self.wire.port)
            self._discovery = Discovery(
                config.identity(), roster, own, self.wire.addresses, self._someone_absent
            )
            services.append(self._discovery)
        if settings.web:
            from controller.panel.web.server import WebServer

            services.append(
                WebServer(
                    self,
                    settings.web,
                    config.state_dir,
                    private=THIS_FLAT.get() is not None,
                    accounts=self,
                    answer=self.answer,
                )
            )
        if settings.mqtt:
            from controller.panel.mqtt.bridge import MqttBridge

            services.append(MqttBridge(self, settings.mqtt, key[:6].hex(), config.base))
        return services

    async def _release(self) -> None:
        if self.successor is None:
            notify("STOPPING=1")
        result = await self.plant.hand_back()
        if result.applied:
            log.info("stopped")
        else:
            log.error(
                "stopped without releasing every device; run `coopgrid release`", problem=result.problem
            )
