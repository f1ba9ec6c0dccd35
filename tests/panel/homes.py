"""A believable running home, and a way to run a service beside a test."""

import asyncio
import contextlib
import http.client
import math
import threading
import time
from datetime import datetime
from zoneinfo import ZoneInfo

from msgspec.structs import astuple, replace

from controller.core.control.overrides import Overrides
from controller.core.home.status import (
    CarStatus,
    Live,
    Month,
    Neighbour,
    PastSlot,
    PlanSummary,
    Status,
    TankStatus,
)
from controller.panel.interface import Refused

NAME = "<b>Søren & co</b>"
ZONE = "Europe/Copenhagen"
NOON = datetime(2026, 6, 18, 13, 20, tzinfo=ZoneInfo(ZONE))


def _bump(hour, middle, width):
    return math.exp(-(((hour - middle) / width) ** 2))


def _day(unix_s, zone):
    """Buy price, load, solar and battery power on a sunny day with an evening peak."""
    then = datetime.fromtimestamp(unix_s, zone)
    hour = then.hour + then.minute / 60
    buy = 0.22 + 0.24 * _bump(hour, 19, 2) + 0.1 * _bump(hour, 7.5, 1.5) - 0.12 * _bump(hour, 13.5, 2.5)
    load = 0.35 + 1.9 * _bump(hour, 18.5, 1.8) + 0.8 * _bump(hour, 7.5, 1)
    battery = -2.1 if 11.5 <= hour < 15.5 else 1.9 if 17.5 <= hour < 21 else 0.8 if 6.5 <= hour < 8.5 else 0
    return buy, load, 4.4 * _bump(hour, 13, 3.2), battery


def sunny_status(now=NOON, slot_minutes=15, price_shift=0.0, **changes):
    slot_s, now_s = 60 * slot_minutes, now.timestamp()
    start_s = now_s // slot_s * slot_s
    count = 86400 // slot_s
    buy, load, pv, battery = map(
        list, zip(*(_day(start_s + i * slot_s, now.tzinfo) for i in range(count)), strict=True)
    )
    buy = [price + price_shift for price in buy]
    level, levels = 54.0, []
    for kw in battery:
        level -= kw * slot_minutes / 60 / 11 * 100
        levels.append(level)
    plan = PlanSummary(
        id="5f3a", start_s=start_s, homes=5, method="admm", rounds=14, converged=True, cost=6.1, bill=5.7,
        discount=0.31, lower_bound=6.099, overload_kwh=0.0, selfish_cost=1.2, share=0.89, payment=0.7,
        consumption_cost=1.0, buy=buy, sell=[price * 0.6 - 0.04 for price in buy],
        estimated=[i > count * 0.7 for i in range(count)], price=buy, grid_kw=[1.0] * count, load_kw=load,
        pv_kw=pv, battery_kw=battery, alone_kw=battery, charge_percent=levels,
    )  # fmt: skip
    today = []
    for past_s in range(int(now.replace(hour=0, minute=0).timestamp()), int(start_s), slot_s):
        _, used, sun, planned = _day(past_s, now.tzinfo)
        grid, cloud = used - sun - planned, 0.25 * math.sin(past_s / 1300) * (0.4 + sun / 3)
        today.append(PastSlot(past_s, grid, planned, grid + cloud, planned * (1 + cloud / 3)))
    neighbours = [Neighbour(name, True) for name in ("Amara", "No. 7", "The Old Dairy", "Okafor")]
    status = Status(
        name=NAME,
        street="Lindevej",
        time_s=now_s,
        timezone=str(now.tzinfo),
        currency="EUR",
        slot_minutes=slot_minutes,
        has_battery=True,
        mode="partial",
        summary="Charging at 2.1 kW from the street's spare solar, for the 19:00 peak.",
        live=Live(-1.9, 0.4, 4.4, -2.1, -2.1, 54.0, 10.0, -3.2, 1520.5, 2210.25, 840.0, 770.0, 4100.0),
        plan=plan,
        today=today,
        month=Month(2314, 687, 17, 1),
        neighbours=[*neighbours, Neighbour("No. 12", False, "it has not answered since 09:45")],
        counts={"cycles": 9000, "negotiations": 53, "negotiations_failed": 1, "datagrams_dropped": 0},
    )
    return replace(status, **changes)


def whole_status():
    night = [3.7 * (48 <= slot < 64) for slot in range(96)]
    ready_s = NOON.timestamp() + 18 * 3600
    return sunny_status(
        car=CarStatus("The car is <i>waiting</i>.", True, 0.0, 0.0, 1.25, 14.8, ready_s, night),
        tank=TankStatus(
            "The water is heating as planned.", 2.0, 2.0, 52.3, 61.5, 6.1, ready_s - 86_400, night
        ),
    )


def awkward_statuses():
    crowd = [Neighbour(f"Flat {i}", i % 4 > 0, None if i % 4 else f"reason {i % 80}") for i in range(1000)]
    plan = sunny_status().plan
    zeros = [0.0] * 96
    return {
        "just started": sunny_status(
            mode="released", summary="Waiting for the meter.", live=Live(), plan=None, today=[], month=None,
            neighbours=[], problems=["The meter does not answer. Check its cable."],
        ),
        "no battery": sunny_status(has_battery=False, plan=replace(plan, battery_kw=zeros, charge_percent=[])),
        "car and tank": whole_status(),
        "car and tank unread": sunny_status(has_battery=False, plan=None, car=CarStatus("?"), tank=TankStatus("?")),
        "crowd": sunny_status(neighbours=crowd, name="W" * 100),
        "five minutes": sunny_status(slot_minutes=5),
        "hourly in Kathmandu": sunny_status(NOON.astimezone(ZoneInfo("Asia/Kathmandu")), slot_minutes=60),
        "negative prices": sunny_status(price_shift=-0.25, month=Month(-1250, -40, 1, 0)),
        "all zero": sunny_status(currency="", plan=replace(plan, buy=zeros, sell=zeros, battery_kw=zeros)),
        "plan ran out": sunny_status(time_s=NOON.timestamp() + 2 * 86400, today=[]),
        "clock unset": sunny_status(time_s=12.0, plan=None, today=[]),
        "gaps": sunny_status(today=[PastSlot(NOON.timestamp() - 4800, None, None, 1.0, None)]),
        "clocks go back": sunny_status(datetime(2026, 10, 25, 1, 10, tzinfo=ZoneInfo(ZONE))),
    }  # fmt: skip


class FakePanel:
    def __init__(self, status=None):
        self.base = status or sunny_status()
        self.overrides = Overrides()
        self.requests = []
        self.turning = True

    def status(self):
        active = [override for override in astuple(self.overrides) if override]
        return replace(
            self.base, overrides=active, mode="override" if self.overrides.action else self.base.mode
        )

    def override(self, request):
        if not self.base.has_battery:
            raise Refused("this home has no battery")
        self.requests.append(request)
        self.overrides = self.overrides.after(request, self.base.time_s)

    def healthy(self):
        return self.turning


@contextlib.contextmanager
def running(service):
    """Runs it on a loop in another thread; an exception that reaches that loop fails the test."""
    escaped = []
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda _, context: escaped.append(context))
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        asyncio.run_coroutine_threadsafe(service.start(), loop).result(60)
        yield loop
    finally:
        try:
            asyncio.run_coroutine_threadsafe(service.stop(), loop).result(60)
            asyncio.run_coroutine_threadsafe(asyncio.sleep(0.01), loop).result(60)
        finally:
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
    left = asyncio.all_tasks(loop)
    loop.close()
    assert not escaped
    assert not left


def wait_for(condition):
    deadline_s = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "the condition never came true"
        time.sleep(0.01)
    return result


def fetch(server, path, method="GET", body=None, headers=None):
    """The response, with its content in `.body`."""
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=60)) as link:
        link.request(method, path, body, headers or {})
        response = link.getresponse()
        response.body = response.read()
        return response
