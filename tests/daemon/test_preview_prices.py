"""A dynamic tariff is drawn when it is read back."""

import asyncio
from datetime import date

import msgspec
import pytest

from controller.config.editing import change_home
from controller.config.home import load_config
from controller.config.starter import make_home
from controller.core.home.street import Street
from controller.daemon.preview_prices import PreviewPrices
from tests.core.joining.homes import line
from tests.feeds.test_fetching import MIDNIGHT, bench, per_mwh  # noqa: F401


@pytest.mark.parametrize(
    ("hour", "shown", "hours"), [(9, date(2026, 10, 24), 24), (18, date(2026, 10, 25), 25)]
)
def test_tomorrows_tariff_is_drawn_on_the_newest_prices_and_only_the_owner_fetches_them(
    bench,  # noqa: F811
    tmp_path,
    hour,
    shown,
    hours,
):
    make_home(tmp_path, "Elm", "state")
    config = change_home(
        load_config(tmp_path / "home.toml"),
        {"devices": None, "feeds": {"urls": {"awattar": f"{bench.url}/awattar"}}},
    )
    tariff = {"since": "2026-10-25", "buy": {"source": "awattar", "area": "AT", "fee": 0.1}}
    keys = {
        "timezone": "Europe/Berlin",
        "slot_minutes": 60,
        "homes": [msgspec.to_builtins(line("A"))],
        "tariffs": [tariff],
    }
    street, day = msgspec.convert(keys, Street), date(2026, 10, 25)
    prices = PreviewPrices(config, lambda: MIDNIGHT + 3600 * hour)

    async def read_back(may_fetch):
        prices.of(street, day, may_fetch=may_fetch)
        await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()})
        return prices.of(street, day)

    assert asyncio.run(read_back(False)) is None and bench.calls == []
    drawn = asyncio.run(read_back(True))
    assert drawn.day == shown
    assert drawn.buy == pytest.approx([per_mwh(drawn.start_s + 3600 * h) / 1000 + 0.1 for h in range(hours)])
