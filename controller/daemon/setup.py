"""Serves a home that has no street yet, until it has founded or joined one. No device is written to."""

import asyncio
import os
import socket
import time
from contextlib import AsyncExitStack, suppress
from datetime import date, datetime
from typing import NoReturn

import msgspec
import structlog

from controller.config import draft
from controller.config.editing import with_fields, write_street
from controller.config.home import Config, load_config
from controller.config.starter import local_zone
from controller.core.home.street import Member, Street, host_and_port
from controller.core.joining import invitations
from controller.core.joining.exchange import SEALED
from controller.core.joining.papers import fingerprint
from controller.core.protocol.identity import key_text
from controller.daemon.addresses import Address, AddressBook
from controller.daemon.device_setup import DeviceSetup
from controller.daemon.joining import EARLIEST_S, Joining
from controller.daemon.preview_prices import PreviewPrices
from controller.daemon.service import CannotStart
from controller.daemon.street_requests import StreetRequests, read_back
from controller.daemon.systemd import notify
from controller.documents import parsing
from controller.documents.errors import InputError
from controller.feeds.settings import check_sources
from controller.panel.interface import Refused
from controller.panel.local import LocalSocket
from controller.panel.setup import SetupRequest, SetupView, Step
from controller.panel.street import Reading, StreetRequest

log = structlog.get_logger()
_TICK_S = 0.5
_KNOCK_EVERY_S = 3.0


class Newcomer(asyncio.DatagramProtocol):
    """Knocks at the home that invited this one, and hears what it proposes."""

    def __init__(self, config: Config) -> None:
        self.joining: Joining | None = None
        self.host_answers = False
        self._config = config
        self._asking: tuple[invitations.Code, str] | None = None
        self._book = AddressBook()
        self._knocked_s = 0.0
        self._transport: asyncio.DatagramTransport | None = None

    async def start(self) -> None:
        network = self._config.home.network
        try:
            loop = asyncio.get_running_loop()
            self._transport, _ = await loop.create_datagram_endpoint(
                lambda: self, (network.host, network.port)
            )
        except OSError as error:
            raise CannotStart(
                f"cannot listen on {network.host} port {network.port}: {error.strerror}; "
                f"change host or port under [network] in {self._config.path}"
            ) from None

    async def stop(self) -> None:
        if self._transport:
            self._transport.close()
            await asyncio.sleep(0)

    def ask(self, invitation: str, name: str) -> None:
        """An empty invitation ends the asking."""
        self._asking, self.joining, self.host_answers, self._knocked_s = None, None, False, 0.0
        if invitation:
            code = invitations.read_code(invitation)
            self._asking, self._book = (code, name), AddressBook()
            self.joining = Joining(
                self._config, None, time.time, self._book, self._send, lambda _: None, code.host
            )

    async def tick(self) -> None:
        if not (self.joining and self._asking):
            return
        self.joining.tick()
        if time.monotonic() - self._knocked_s < _KNOCK_EVERY_S:
            return
        self._knocked_s, (code, name) = time.monotonic(), self._asking
        knock = invitations.knock(self.joining.identity, code, name, os.urandom)
        loop, book = asyncio.get_running_loop(), self._book
        for address in code.addresses:
            with suppress(OSError):
                family = socket.AF_UNSPEC if ":" in self._config.home.network.host else socket.AF_INET
                asked = loop.getaddrinfo(*host_and_port(address), family=family, type=socket.SOCK_DGRAM)
                place = (await asyncio.wait_for(asked, 2))[0][4]
                book.announced(code.host, (str(place[0]), int(place[1])))
                self._send(knock, (str(place[0]), int(place[1])))

    def datagram_received(self, data: bytes, addr: tuple[str, int]) -> None:
        host = addr[0].removeprefix("::ffff:") if "." in addr[0] else addr[0]
        if self.joining and data.startswith(SEALED) and self.joining.receive(data, (host, addr[1])):
            self.host_answers = True

    def _send(self, datagram: bytes, address: Address) -> None:
        host, port = address
        is_mapped = ":" in self._config.home.network.host and ":" not in host
        if self._transport:
            self._transport.sendto(datagram, (f"::ffff:{host}" if is_mapped else host, port))


class Setup:
    """Stands in for the daemon behind the page and the local socket. Every answer is kept on the disk at once."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._key = config.identity().public
        self._draft = draft.read_draft(config)
        self._devices = DeviceSetup(config)
        self._prices = PreviewPrices(config, time.time)
        self._newcomer = Newcomer(config)
        self._newcomer.ask(self._draft.invitation, self._draft.name)

    async def run(self, stop: asyncio.Event) -> Config | None:
        """The finished configuration, or None if told to stop first."""
        config = self._config
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self._devices.stop)
            await self._newcomer.start()
            stack.push_async_callback(self._newcomer.stop)
            local = LocalSocket(self, config.state_dir, answer=self.answer)
            await local.start()
            stack.push_async_callback(local.stop)
            problems = local.problems()
            if config.home.web:
                from controller.panel.web.server import WebServer

                web = WebServer(self, config.home.web, config.state_dir, answer=self.answer)
                await web.start()
                stack.push_async_callback(web.stop)
                problems = problems + web.problems()
            for problem in problems:
                log.warning("problem", text=problem)
            log.info("waiting to be set up; `coopgrid setup link` prints the link")
            notify("READY=1")
            while not stop.is_set():
                notify("WATCHDOG=1")
                is_done = config.street_path.exists()
                await self._newcomer.tick()
                await asyncio.sleep(_TICK_S)  # Also lets the answer to the last request leave.
                if is_done:
                    (config.state_dir / draft.DRAFT_FILE).unlink()
                    finished = load_config(config.path)
                    finished.check()
                    return finished
        return None

    def status(self) -> NoReturn:
        raise Refused("this home is not set up yet; see `coopgrid setup show`, or open `coopgrid setup link`")

    def override(self, request: object) -> None:
        self.status()

    def healthy(self) -> bool:
        return True

    def answer(self, subject: str, body: bytes) -> object:
        if subject == "setup":
            return self._take(msgspec.json.decode(body, type=SetupRequest))
        if self._newcomer.joining is None:
            self.status()
        return StreetRequests(self._newcomer.joining, 0).answer(msgspec.json.decode(body, type=StreetRequest))

    @property
    def _step(self) -> Step:
        answers = self._draft
        if not answers.name or not answers.devices_checked:
            return "devices" if answers.name else "name"
        return "joining" if answers.invitation else "street"

    def _take(self, request: SetupRequest) -> SetupView:
        devices, preview = self._devices, None
        if request.action != "show" and self._config.street_path.exists():
            raise Refused("the home is starting; try again in a moment")
        if (
            request.action in ("search", "add", "remove", "reverse", "battery", "kettle")
            and self._draft.devices_checked
        ):
            raise Refused("the devices are confirmed; go back first, with `coopgrid setup back`")
        match request.action:
            case "name":
                name = request.text.strip()
                parsing.convert({"name": name, "key": key_text(self._key)}, Member, "this home")
                self._note(name=name)
            case "search":
                devices.search(request.text)
            case "add":
                devices.add(request.text, request.unit, request.user, request.password)
            case "remove":
                devices.remove(request.text, request.unit)
            case "battery":
                devices.set_battery(request.keys)
            case "kettle":
                devices.begin_kettle()
            case "reverse":
                devices.reverse()
            case "confirm":
                devices.confirm()
                self._note(devices_checked=True)
            case "back":
                self._go_back()
            case "preview":
                street = self._new_street(request)
                preview = read_back(
                    street, _today(street), self._prices.of(street, _today(street), may_fetch=True)
                )
            case "found":
                write_street(self._config.street_path, self._new_street(request))
            case "join":
                self._be_ready()
                try:
                    self._note(invitation=str(invitations.read_code(request.text)))
                except ValueError as error:
                    raise InputError(str(error)) from None
            case "control_on" | "control_off":
                self.status()
        return self._view(preview)

    def _view(self, preview: Reading | None) -> SetupView:
        view = SetupView(
            self._step, self._draft.name, fingerprint(self._key), timezone=local_zone(), preview=preview
        )
        view = self._devices.view(view)
        clock = ["The clock is not set. Connect the board to a time server."] * (time.time() < EARLIEST_S)
        joining = self._newcomer.joining
        problems = [*clock, *view.problems, *(joining.problems() if joining else ())]
        busy = "Starting" if self._config.street_path.exists() else view.busy
        return msgspec.structs.replace(
            view, problems=problems, busy=busy, host_answers=self._newcomer.host_answers
        )

    def _go_back(self) -> None:
        joining = self._newcomer.joining
        if joining and any(
            self._key in motion.who("accept") and not joining.proposals.is_given_up(motion)
            for motion in joining.proposals.open_motions()
        ):
            raise Refused(
                "you have accepted the street's terms; ask your neighbour to withdraw the proposal first"
            )
        undone: dict[str, dict[str, object]] = {
            "joining": {"invitation": ""},
            "street": {"devices_checked": False},
        }
        self._note(**undone.get(self._step, {"name": ""}))

    def _note(self, **answers: object) -> None:
        draft.change_draft(self._config, **answers)
        self._draft = draft.read_draft(self._config)
        self._newcomer.ask(self._draft.invitation, self._draft.name)

    def _be_ready(self) -> None:
        if self._step == "joining":
            raise Refused("this home is asking to join a street; go back first, with `coopgrid setup back`")
        if self._step != "street":
            raise Refused("first name the home, and add and confirm its devices")
        if time.time() < EARLIEST_S:
            raise Refused("the clock is not set; connect the board to a time server")

    def _new_street(self, request: SetupRequest) -> Street:
        self._be_ready()
        line = {"name": self._draft.name, "key": key_text(self._key)}
        keys = with_fields({"timezone": local_zone()}, request.keys)
        street = parsing.convert(
            keys | {"homes": [line], "tariffs": [with_fields({}, request.tariff)]}, Street, "the street"
        )
        check_sources(self._config.home.feeds, street.tariffs)
        founder = msgspec.structs.replace(street.homes[0], since=_today(street))
        return msgspec.structs.replace(street, homes=(founder,))


def _today(street: Street) -> date:
    return datetime.fromtimestamp(time.time(), street.zone).date()
