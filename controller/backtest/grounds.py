"""What a backtest's figures rest on: the files, what was filled in, and how a replay is kinder than life."""

from datetime import datetime

from controller.backtest.inputs import FileRead, Inputs
from controller.backtest.scenario import Gap, History, Scenario
from controller.backtest.sections import Note, Part, Points, Section, Table, counted, joined
from controller.reports.plan_table import printable

# The least and the most of the ideal gain in the table of `make at-meter`, in docs/figures.md.
KEPT_PERCENT = {"slot": (96, 100), "instant": (59, 98)}
_CHANNELS = {"import": "bought", "export": "fed in", "load": "used", "pv": "from solar panels"}
_SIDES = {"buy": "price", "sell": "selling price"}


def kindness(steering: str | None) -> Section:
    """`steering` is what steering saved, if it saved anything."""
    slot, instant = ("{} to {} %".format(*KEPT_PERCENT[netting]) for netting in ("slot", "instant"))
    text = (
        "In the replay, devices answer at once, no message is lost, power is steady between two readings, and "
        "batteries are as efficient at any power. Against simulated houses with lag, standby loss, clouds and "
        f"switching appliances, coopgrid kept {slot} of the ideal gain from steering where energy is netted "
        f"per interval, and {instant} behind one physical meter."
    )
    if steering:
        text += f" Expect about such a part of the {steering} that steering saves here."
    return Section(
        "A real street will save less",
        [
            text,
            "Behind one physical meter, sharing also saves less than shown, since only power that flows at the "
            "same moment cancels. Nothing has been measured on real hardware, and past weather and prices are "
            "no promise.",
        ],
    )


def what_was_read(inputs: Inputs) -> list[Section]:
    scenario = inputs.scenarios[0]
    parts: list[Part] = []
    if inputs.case:
        parts.append(f"Homes and prices come from the case {printable(inputs.case)}, as it states them.")
    if inputs.files:
        rows = [_file_row(file, scenario) for file in inputs.files]
        parts.append(Table(["File", "For", "Covers", "Holds"], rows, prose=True))
    if notes := [f"{file.path}: {note}" for file in inputs.files for note in file.notes]:
        parts.append(Points([printable(note) for note in notes]))
    market = scenario.market
    parts += [
        f"In the days replayed, a kWh cost {_range(market.buy.min(), market.buy.max(), inputs.currency)} to buy "
        f"and earned {_range(market.sell.min(), market.sell.max(), inputs.currency)} when fed in. "
        "The homes were replayed as follows.",
        Table(
            ["Home", "Use, kWh", "Solar, kWh", "Devices"],
            [_home_row(home, scenario) for home in scenario.homes],
            prose=True,
        ),
        Note(
            "Where a file has only what was bought and fed in, those stand for use and solar. Batteries are "
            "simulated on top of the readings, so these must not show a battery at work already."
        ),
    ]
    filled = [_gap(gap, scenario) for gap in inputs.gaps] or ["No reading was missing."]
    if scenario.learn_slots:
        days = counted(scenario.learn_slots * scenario.slot_s / 86400, "day")
        filled.append(
            f"The first {days} of readings only taught coopgrid the homes' habits, and are in no figure."
        )
    if not inputs.currency:
        filled.append("The study names no currency, so amounts are in that of its prices.")
    return [Section("What was read", parts), Section("What was filled in or left out", [Points(filled)])]


def _gap(gap: Gap, scenario: Scenario) -> str:
    learning, scored = (
        counted(slots * scenario.slot_s / 3600, "hour") for slots in (gap.learning_slots, gap.scored_slots)
    )
    lacks = [f"{scored} of the days replayed, filled in from the same time of another day"] * bool(
        gap.scored_slots
    )
    lacks += [f"{learning} of the learning days, left empty"] * bool(gap.learning_slots)
    spans = ", and for ".join(lacks)
    return f"{printable(gap.home)} has no readings for {spans}. The first gap is at {gap.first:%F %R}."


def _range(low: float, high: float, currency: str) -> str:
    ends = dict.fromkeys(f"{round(price, 3) + 0.0:.3f}".removesuffix("0") for price in (low, high))
    return f"{' to '.join(ends)} {printable(currency)}".strip()


def _file_row(file: FileRead, scenario: Scenario) -> list[str]:
    first, last = (datetime.fromtimestamp(at_s, scenario.zone) for at_s in (file.start_s, file.end_s - 1))
    covers = f"{first:%F} to {last:%F}"
    if file.step_minutes:
        covers += f", every {counted(file.step_minutes, 'minute')}"
    if file.gap_hours:
        covers += f", with {counted(file.gap_hours, 'hour')} missing"
    holds = [f"{kwh:,.1f} kWh {_CHANNELS.get(name, name)}" for name, kwh in file.kwh.items()]
    holds += [
        f"a mean {_SIDES[side]} of {_range(price, price, file.currency or '')} per kWh"
        for side, price in file.mean_prices.items()
        if file.home is None
    ]
    return [
        printable(f"{file.path} ({file.format})"),
        printable(file.home or "Prices"),
        covers,
        joined(holds),
    ]


def _home_row(home: History, scenario: Scenario) -> list[str]:
    kwh = (kw[scenario.learn_slots :].sum() * scenario.market.slot_hours for kw in (home.load_kw, home.pv_kw))
    devices = []
    if b := home.battery:
        devices.append(
            f"A battery of {b.capacity_kwh:g} kWh with {b.min_kwh:g} in reserve, "
            f"{b.charge_kw:g} kW in and {b.discharge_kw:g} out, that gives back "
            f"{100 * b.charge_efficiency * b.discharge_efficiency:.0f} % and wears by {b.wear_per_kwh:g} per kWh."
        )
    if car := home.car:
        needed_kwh = sum(stay.kwh for stay in car.stays)
        devices.append(f"A car that needs {needed_kwh:,.0f} kWh in {counted(len(car.stays), 'stay')}.")
    if home.tank:
        devices.append(f"A hot-water tank of {home.tank.capacity_kwh:g} kWh.")
    return [printable(home.name), *(f"{each:,.1f}" for each in kwh), " ".join(devices) or "None"]
