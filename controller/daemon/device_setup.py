"""Finds a new home's devices, enters them in its configuration, and shows what they read. It writes to none."""

import asyncio
import ipaddress
import re
import time
import tomllib
from collections.abc import Coroutine, Iterable, Mapping
from pathlib import Path
from typing import Any

import msgspec

from controller.config.editing import as_fields, change_home, plain, with_fields
from controller.config.home import Config
from controller.core.control.reading import Reading
from controller.daemon.plant import Plant
from controller.documents import parsing
from controller.documents.errors import InputError
from controller.panel.interface import Refused
from controller.panel.links import own_networks
from controller.panel.setup import Check, DeviceView, SetupView, Values
from drivers import search
from drivers.address import parse_url
from drivers.config import DeviceConfig
from drivers.errors import DeviceError
from drivers.meters.address import parse_meter_url
from drivers.outline import outline
from drivers.probe import Findings

CONSENT_KEY = "accept_no_revert_timer"
_READ_EVERY_S = 1.5
_KETTLE_KW = 0.6
_KETTLE_WAIT_S = 180.0
_SWITCH_IT_ON = "Now switch on a kettle or a heater."


def to_put_right(problems: Iterable[str]) -> list[str]:
    """Consent to a missing revert timer is asked for when control is switched on."""
    return [problem for problem in problems if CONSENT_KEY not in problem]


def values_of(reading: Reading) -> Values:
    return Values(
        reading.grid_kw,
        reading.pv_kw,
        reading.battery_kw,
        reading.charge_percent,
        reading.capacity_kwh,
        reading.max_charge_kw,
        reading.max_discharge_kw,
    )


def reverse_meter(config: Config) -> Config:
    devices = config.home.devices
    outlines = [outline(device, config.maps_dir) for device in devices]
    meters = [i for i, device in enumerate(devices) if "grid" in (device.reads or ())]
    meters = meters or [i for i, each in enumerate(outlines) if "grid" in each.possible_parts]
    if not meters:
        raise Refused("no device measures the grid")
    turned = [
        msgspec.structs.replace(d, reversed=not d.reversed) if i in meters else d
        for i, d in enumerate(devices)
    ]
    return change_home(config, {"devices": [device_table(device) for device in turned]})


def device_table(device: DeviceConfig) -> dict[str, Any]:
    return {"url": device.url, "driver": device.driver, **plain(device)}


def kettle_verdict(before: Values, now: Values) -> Check | None:
    """None while nothing has been switched on. What the battery and the sun did meanwhile is allowed for."""
    if before.grid_kw is None or now.grid_kw is None:
        return None
    rise_kw = now.grid_kw - before.grid_kw
    supplied_kw = sum(
        new - old
        for old, new in ((before.pv_kw, now.pv_kw), (before.battery_kw, now.battery_kw))
        if old is not None and new is not None
    )
    # The house takes `supplied_kw + rise_kw` more if the meter is right, and `supplied_kw - rise_kw` if it is not.
    if abs(rise_kw) < _KETTLE_KW or abs(rise_kw) < abs(supplied_kw) + _KETTLE_KW / 2:
        return None
    if rise_kw > 0:
        return Check("passed", [f"The meter rose by {rise_kw:.1f} kW, so it counts the right way."])
    return Check(
        "failed", [f"The meter fell by {-rise_kw:.1f} kW. If you switched something on, it is reversed."]
    )


class DeviceSetup:
    """The devices' step. A search runs in the background, and `view` says how far it is."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._found: dict[tuple[str, int | None], Findings] = {}
        self._notes: list[str] = []
        self._busy: str | None = None
        self._work: asyncio.Task[None] | None = None
        self._reading: Reading | None = None
        self._kettle: tuple[Values, float] | None = None
        self._check: Check | None = None
        self._watch()

    async def stop(self) -> None:
        if self._work:
            self._work.cancel()
            await asyncio.wait([self._work])

    def view(self, view: SetupView) -> SetupView:
        home, reading = self.config.home, self._reading or Reading()
        listed = {(device.url, device.unit) for device in home.devices}
        return msgspec.structs.replace(
            view,
            busy=self._busy,
            notes=self._notes,
            problems=to_put_right(reading.problems),
            networks=[str(network) for network in _offered_networks()],
            serial_ports=[
                url
                for path in sorted(Path("/dev/serial/by-id").glob("*"))
                for url in (f"p1://{path}", f"rtu://{path}?baud=9600&parity=N")
            ],
            found=[_view_of(place, found) for place, found in self._found.items() if place not in listed],
            devices=[self._listed(device) for device in home.devices],
            values=values_of(reading),
            battery=None if home.battery is None else as_fields(self._battery_keys()),
            check=self._check,
        )

    def search(self, network_text: str) -> None:
        try:
            network = ipaddress.IPv4Network(network_text.strip(), strict=False)
        except ValueError:
            offered = ", ".join(map(str, _offered_networks())) or "none"
            raise InputError(f"{network_text!r} is not a network; this board is on: {offered}") from None
        try:
            search.check_network(network, [own.network for own in own_networks()])
        except ValueError as error:
            raise InputError(str(error)) from None
        self._begin(f"Searching {network}", self._search(network))

    def add(self, address: str, unit: int | None, user: str = "", password: str = "") -> None:
        address = address.strip()
        if address.startswith("/"):
            raise InputError(f"write p1://{address} for a P1 cable, or rtu://{address} for Modbus")
        url = address if "://" in address else f"tcp://{address}"
        if (found := self._found.get((url, unit))) and not (self._busy or user):
            self._enter([found])
            return
        try:
            _ = parse_meter_url(url) or parse_url(url)
        except ValueError as error:
            raise InputError(f"the address: {error}") from None
        is_host = re.fullmatch(r"[\w.-]+", address) is not None
        self._begin(
            f"Asking {address}", self._ask(address if is_host else url, unit, user or None, password or None)
        )

    def remove(self, url: str, unit: int | None) -> None:
        devices = self.config.home.devices
        kept = [device for device in devices if device.url != url or unit not in (None, device.unit)]
        if len(kept) == len(devices):
            raise InputError(f"no device of this home is at {url}")
        has_battery = any(self._has_battery(device) for device in kept)
        # What needs a login cannot be added again with one press.
        self._found = {p: f for p, f in self._found.items() if p[0] != url or "user" not in _table(f)}
        self._change(
            {"devices": list(map(device_table, kept)) or None} | ({} if has_battery else {"battery": None})
        )

    def set_battery(self, keys: Mapping[str, str]) -> None:
        if self.config.home.battery is None:
            raise Refused("no device of this home has a battery")
        self._change({"battery": with_fields(self._battery_keys(), keys)})

    def begin_kettle(self) -> None:
        if self._reading is None or self._reading.grid_kw is None:
            raise Refused("no meter is being read yet")
        self._kettle, self._check = (
            (values_of(self._reading), time.monotonic()),
            Check("running", [_SWITCH_IT_ON]),
        )

    def reverse(self) -> None:
        self.config = reverse_meter(self.config)
        self._watch()

    def confirm(self) -> None:
        """Raises Refused unless the home could plan and be billed as it is."""
        reading = self._reading
        if self._busy or reading is None or reading.grid_kw is None:
            raise Refused("no meter is being read yet; add the device that measures the grid")
        if self._check and self._check.state == "failed":
            raise Refused("the meter seemed to be reversed; turn it round, or check it again")
        battery = self.config.home.battery
        if battery and None in (
            battery.capacity_kwh or reading.capacity_kwh,
            battery.charge_kw or reading.max_charge_kw,
            battery.discharge_kw or reading.max_discharge_kw,
        ):
            raise Refused(
                "the inverter does not tell all of the battery's ratings; enter them from its data sheet"
            )

    def _battery_keys(self) -> dict[str, Any]:
        written = {key.lower(): value for key, value in parsing.parse(self.config.path).items()}
        return dict(written.get("battery") or {})

    def _has_battery(self, device: DeviceConfig) -> bool:
        found = self._found.get((device.url, device.unit))
        return (
            _is_battery(found) if found else "battery" in outline(device, self.config.maps_dir).possible_parts
        )

    def _listed(self, device: DeviceConfig) -> DeviceView:
        found = self._found.get((device.url, device.unit))
        label = _view_of((device.url, device.unit), found).label if found else device.driver
        return DeviceView(device.url, device.unit, device.driver, label, ["turned round"] * device.reversed)

    async def _search(self, network: ipaddress.IPv4Network) -> None:
        found, self._notes = await search.search(network, self.config.maps_dir)
        self._found |= {_place(each): each for each in found}
        if not found:
            self._notes.append(
                f"Nothing was found on {network}. Switch on Modbus TCP in the inverter, or the local API in the "
                "meter's app. For a P1 cable, MQTT or a meter with a password, give its address."
            )

    async def _ask(self, address: str, unit: int | None, user: str | None, password: str | None) -> None:
        url = address if "://" in address else await search.url_of(address)
        found = await search.devices_at(url, self.config.maps_dir, unit, user, password)
        self._found |= {_place(each): each for each in found}
        self._busy = None
        self._enter(found, password, watch=False)

    def _enter(self, found: list[Findings], password: str | None = None, *, watch: bool = True) -> None:
        home = self.config.home
        tables = [device_table(device) for device in home.devices]
        changes: dict[str, Any] = {"devices": tables}
        for each in found:
            if _place(each) in {(device.url, device.unit) for device in home.devices}:
                continue
            table = _table(each)
            if "password" in table:
                table["password"] = password or ""
            if each.values["grid_w"] is not None and each.values["pv_w"] is None and not _is_battery(each):
                table["reads"] = ["grid"]  # A meter of its own goes before the inverter's.
            tables.append(table)
            if _is_battery(each) and home.battery is None:
                changes["battery"] = {}
        self.config = change_home(self.config, changes)
        if watch:
            self._watch()

    def _change(self, changes: Mapping[str, Any]) -> None:
        self.config = change_home(self.config, changes)
        self._watch()

    def _begin(self, what: str, work: Coroutine[None, None, None]) -> None:
        if self._busy:
            work.close()
            raise Refused(f"wait a moment: {self._busy[0].lower()}{self._busy[1:]}")
        self._watch(work)
        self._busy, self._notes = what, []

    def _watch(self, first: Coroutine[None, None, None] | None = None) -> None:
        """Some inverters take one client at a time, so reading rests during a search."""
        earlier, self._reading, self._kettle, self._check = self._work, None, None, None
        if self._busy:
            return
        if earlier:
            earlier.cancel()
        self._work = asyncio.create_task(self._run(earlier, first))

    async def _run(
        self, earlier: asyncio.Task[None] | None, first: Coroutine[None, None, None] | None
    ) -> None:
        if earlier:
            await asyncio.wait([earlier])
        try:
            if first:
                await first
        except (DeviceError, ValueError, InputError) as error:
            self._notes = [str(error)]
        finally:
            self._busy = None
        if not self.config.home.devices:
            return
        plant = Plant(self.config, time.time)
        try:
            while True:
                self._reading = await plant.read()
                self._judge_kettle(values_of(self._reading))
                await asyncio.sleep(_READ_EVERY_S)
        finally:
            await plant.close()

    def _judge_kettle(self, now: Values) -> None:
        if self._kettle is None:
            return
        before, began_s = self._kettle
        if verdict := kettle_verdict(before, now):
            self._kettle, self._check = None, verdict
        elif time.monotonic() - began_s > _KETTLE_WAIT_S:
            self._kettle = self._check = None
            self._notes = ["The meter showed no kettle. Check that it is on this home's own supply."]
        elif (now.battery_kw or 0) - (before.battery_kw or 0) > _KETTLE_KW:
            self._kettle = self._check = None
            self._notes = [
                "The battery covered the kettle, so it shows nothing. The test of control checks the meter too."
            ]


def _offered_networks() -> list[ipaddress.IPv4Network]:
    own = (each for each in own_networks() if each.is_private and each.network.prefixlen < 31)
    parts = (ipaddress.IPv4Interface((each.ip, max(each.network.prefixlen, 24))).network for each in own)
    return list(dict.fromkeys(parts))


def _is_battery(found: Findings) -> bool:
    return found.values["soc_percent"] is not None


def _table(found: Findings) -> dict[str, Any]:
    return dict(tomllib.loads(found.configuration)["devices"][0])


def _place(found: Findings) -> tuple[str, int | None]:
    return _table(found)["url"], found.unit


def _view_of(place: tuple[str, int | None], found: Findings) -> DeviceView:
    values = found.values
    facts = [f"serial {found.serial}"] if found.serial else []
    facts += [
        f"{name} {w / 1000:.1f} kW"
        for name, key in (("grid", "grid_w"), ("solar", "pv_w"))
        if (w := values[key]) is not None
    ]
    facts += [f"battery at {values['soc_percent']:.0f} %"] if _is_battery(found) else []
    label = " ".join(filter(None, (found.manufacturer, found.model))) or found.driver
    return DeviceView(*place, found.driver, label, facts)
