"""What the two parts with whole daemons share: their street's terms, and the verdict on its days."""

from datetime import UTC, datetime, timedelta

import numpy as np

from tests.campaign import household, payments
from tests.campaign.board import Breach
from tests.campaign.money import Books
from tests.scenarios.scenario import START_S

SLOT_S = 3600
SLOTS = 24
FIRST = datetime.fromtimestamp(START_S, UTC).date()
_HOUR = np.arange(SLOTS)
_BUY, _SELL = np.select([_HOUR < 5, (_HOUR >= 17) & (_HOUR < 21)], [0.12, 0.45], 0.28), np.full(SLOTS, 0.06)
TARIFF = {
    "buy": 0.28,
    "sell": 0.06,
    "bands": [{"hours": "00:00-05:00", "buy": 0.12}, {"hours": "17:00-21:00", "buy": 0.45}],
    "standing_charge_per_day": 0.9,
    "wear_per_kwh": 0.02,
}
TERMS = {"timezone": "UTC", "slot_minutes": SLOT_S // 60, "horizon_hours": 16}


def profiles(rng, days, peak_kw):
    """The keys of a house for its load and its sun."""
    hours = range(SLOTS * (days + 2))
    load_kw = [rng.uniform(0.15, 0.6) + 0.7 * (17 <= hour % 24 < 22) for hour in hours]
    pv_kw = [peak_kw * rng.uniform(0.4, 1) * max(1 - abs(hour % 24 - 12) / 5, 0) for hour in hours]
    return {"load_kw": load_kw, "start_unix_s": START_S} | ({"pv_kw": pv_kw} if peak_kw else {})


def judge(street, tariff_on, logs, lines, days, leeway):
    """`logs` and `lines` are by key. Returns how many payments passed."""

    def slots_of(day):
        return slice(*(SLOTS * max((day - FIRST).days + end, 0) for end in (0, 1)))

    books = Books(SLOT_S, slots_of, lambda _: (_BUY, _SELL), tariff_on, lambda _: logs)
    names, dates = (
        {key: street.members[key].name for key in logs},
        [FIRST + timedelta(n) for n in range(days)],
    )
    for day in dates:
        own = {key: next(line for line in lines[key] if line.day == day) for key in logs}
        for key, line in own.items():
            payments.check_own_line(names[key], books, key, line, leeway)
            if not line.final:
                raise Breach(f"{day} is not final in {names[key]}: {line.waiting}")
        payments.check_day(names, books, own, None, leeway)
    for key, log in logs.items():
        household.check_needs(names[key], log, leeway)
        household.check_pv(names[key], log, leeway, np.zeros_like(log.counts().pv, bool))
    household.check_cost(books, dates, leeway, street)
    return days * len(logs)
