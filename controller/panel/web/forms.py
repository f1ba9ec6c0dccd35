"""The set-up page and the street's page. They need the token even on loopback: they show invitations."""

from datetime import datetime
from functools import cache
from typing import Any, cast
from zoneinfo import ZoneInfo, available_timezones

import msgspec
from markupsafe import Markup

from controller.core.home.status import Status
from controller.documents.errors import InputError
from controller.feeds.services import price_services
from controller.panel.interface import Answer, Refused
from controller.panel.setup import SetupRequest, SetupView
from controller.panel.street import DayPrices, Reading, StreetRequest, StreetView
from controller.panel.web import charts, page
from controller.panel.web.charts import Axis, Mark, Point

_SHOW = b'{"action": "show"}'
_REQUESTS = {"setup": SetupRequest, "street": StreetRequest}


class Forms:
    """Draws both pages, and passes on what their forms send."""

    def __init__(self, answer: Answer) -> None:
        self._answer = answer
        self._previews: dict[str, SetupRequest | StreetRequest] = {}
        """What the owner is reading back."""

    def take(self, subject: str, body: bytes) -> object:
        """A form sends its numbers and ticks as text."""
        request: Any = msgspec.json.decode(body, type=_REQUESTS[subject], strict=False)
        self._previews.pop(subject, None)
        view = cast(SetupView | StreetView, self._answer(subject, msgspec.json.encode(request)))
        if view.preview:
            self._previews[subject] = request
        return view

    def _preview(self, subject: str) -> tuple[Reading, str] | None:
        """With the request that confirms it. It is asked anew, since prices arrive and terms change meanwhile."""
        if (request := self._previews.get(subject)) is None:
            return None
        try:
            view = cast(SetupView | StreetView, self._answer(subject, msgspec.json.encode(request)))
        except (Refused, InputError):
            del self._previews[subject]
            return None
        confirming = msgspec.structs.replace(request, action="found" if subject == "setup" else "propose")
        return (view.preview, msgspec.json.encode(confirming).decode()) if view.preview else None

    def render(self, subject: str, status: Status | None, tabs: list[tuple[str, str]]) -> bytes:
        setup = cast(SetupView, self._answer("setup", _SHOW)) if subject == "setup" else None
        has_street = setup is None or setup.step in ("joining", "running")
        return page.render_template(
            f"{subject}.html",
            setup=setup,
            view=self._answer("street", _SHOW) if has_street else None,
            preview=self._preview(subject),
            tabs=tabs,
            price_chart=_price_chart,
            qr_code=_qr_code,
            zones=_zones,
            band_count=lambda fields: len({key.split(".")[1] for key in fields if key.startswith("bands.")}),
            services={
                name: service.title for name, service in price_services().items() if not service.needs_token
            },
            **({"status": status} if status else {}),
        )


@cache
def _zones() -> list[str]:
    return sorted(name for name in available_timezones() if "/" in name and not name.startswith("Etc/"))


def _qr_code(text: str) -> Markup:
    import segno

    return Markup(
        segno.make(text, micro=False).svg_inline(omitsize=True, light="#fff", svgclass="qr", title="QR code")
    )


def _price_chart(prices: DayPrices) -> page.Chart:
    slot_s, zone = prices.slot_s, ZoneInfo(prices.timezone)
    x = Axis(prices.start_s, prices.start_s + slot_s * len(prices.buy), [])
    for unix_s in range(int(x.low), int(x.high), 900):
        then = datetime.fromtimestamp(unix_s, zone)
        if then.minute == 0 and then.hour % 4 == 0:
            x.marks.append(Mark(x.place(unix_s), f"{then:%H:%M}"))
    buy: list[Point] = [(prices.start_s + slot_s * slot, price) for slot, price in enumerate(prices.buy)]
    sell: list[Point] = [(prices.start_s + slot_s * slot, price) for slot, price in enumerate(prices.sell)]
    y = charts.value_axis(buy + sell, 0.01)
    return page.chart(
        f"Prices on {prices.day}",
        f"{prices.currency} per kWh",
        x,
        y,
        page.Layer("wash buy", "", charts.steps(buy, slot_s, x, y, filled=True)),
        page.Layer("line buy", "buy", charts.steps(buy, slot_s, x, y)),
        page.Layer("line sell", "sell", charts.steps(sell, slot_s, x, y)),
    )
