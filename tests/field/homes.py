"""Homes for the situations that owners report. Days are compressed to a few hours, and cycles are slow."""

from tests.scenarios.scenario import START_S, Home, Scenario

CYCLE_S = 10
SUNSPEC = ({"kind": "sunspec-meter"}, {"kind": "sunspec-battery"})
FLAT = {"buy": 0.3, "sell": 0.04}


def ada(battery, devices=SUNSPEC, *, owner=None, config=None, **house):
    """`battery` is the true one. `owner` holds what is written under `[battery]` beside its ratings."""
    ratings = {"capacity_kwh": battery["capacity_kwh"], "charge_kw": 5, "discharge_kw": 5}
    settings = {"control": True, "battery": ratings | (owner or {})} | (config or {})
    return Home("Ada", house | {"battery": ratings | battery}, devices, settings)


def cheap(*spans):
    return FLAT | {"bands": [{"hours": hours, "buy": 0.08} for hours in spans]}


def street(tariff, hours, *homes, forecast_hours=6):
    terms = {"tariffs": [tariff], "horizon_hours": forecast_hours or 24}
    return Scenario(homes, terms, hours, CYCLE_S, forecast_hours)


def at(lived, key, hour):
    return lived[key][round(3600 * hour / CYCLE_S)]


def kwh(lived, counter, first_hour, last_hour):
    return (at(lived, counter, last_hour) - at(lived, counter, first_hour)) / 1000


def minutes_until(lived, words):
    """From the start, until a problem holds these words."""
    shown_s = [at_s for text, at_s in lived.problems.items() if words in text]
    assert shown_s, f"no problem says {words!r}: {list(lived.problems)}"
    return (min(shown_s) - START_S) / 60
