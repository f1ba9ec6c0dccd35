"""What a backtest found, in the words that a street's meeting would use."""

from collections.abc import Sequence

import numpy as np

from controller.backtest.compare import STRATEGIES, Comparison
from controller.backtest.inputs import Inputs
from controller.backtest.savings import Cents, Change, Savings
from controller.backtest.seasons import FEWEST_DAYS, ROUGH_BELOW_DAYS
from controller.backtest.sections import Bars, Lines, Note, Part, Section, Table, counted, figure, joined
from controller.core.ledger.records import Rule
from controller.core.planning.problem import Vector
from controller.reports.plan_table import printable

TODAY, FACTORY, COOPGRID = "Today", STRATEGIES["self_consumption"], STRATEGIES["coopgrid"]
SHARING, STEERING, SAVED = "Saved by sharing", "Saved by steering", "Saved in all"
STREET = "Whole street"
RULES: dict[Rule, str] = {"bargain": "Equal saving", "price": "Street price"}
_LONGEST_PAYBACK_YEARS = 50


class Findings:
    """The sections about money."""

    def __init__(self, comparisons: Sequence[Comparison], inputs: Inputs) -> None:
        self.base, *variants = map(Savings, comparisons)
        self.changes = [Change(self.base, v, inputs.prices.get(v.scenario.name)) for v in variants]
        self.costs = self.base.costs()
        self._price = inputs.prices.get(self.base.scenario.name)
        self._currency = printable(inputs.currency)
        self._names = [printable(name) for name in self.base.names]
        self._year = self.base.year
        seasons = [season for season in self._year.seasons if season.weights is not None]
        self._seasons = joined([season.name for season in seasons])
        self._thin_seasons = joined([s.name for s in seasons if s.days < ROUGH_BELOW_DAYS - 0.05])
        self._span = "A year" if self._year.is_whole else "Seasons covered"
        self._scaled_gain = "Gain in a year" if self._year.is_whole else "Gain in the seasons covered"
        scenario = self.base.scenario
        self._days = counted(len(scenario.scored) * scenario.slot_s / 86400, "day")
        self._amounts = f"Amounts are {f'in {self._currency}, ' * bool(self._currency)}for {self._days}."

    def sections(self) -> list[Section]:
        sections = [self._summary(), self._homes(), self._over_a_year()]
        if self.base.payments and len(self._names) > 1:
            sections.append(self._splits())
        if self.changes:
            sections += [self._variants(), *map(self._variant, self.changes)]
        return [*sections, self._strategies()]

    def money(self, cents: float) -> str:
        return f"{figure(cents)} {self._currency}".strip()

    def _about(self, cents: float) -> str:
        """A figure that was scaled up does not deserve its cents."""
        if abs(cents) < 100:
            return self.money(cents)
        return f"about {round(cents / 100):,} {self._currency}".strip()

    def _summary(self) -> Section:
        costs = self.costs
        today, factory, coopgrid = (int(each.sum()) for each in (costs.today, costs.factory, costs.coopgrid))
        saved = today - coopgrid
        text = f"In {self._days}, coopgrid would have " + (
            f"saved the street {self.money(saved)}."
            if saved >= 0
            else f"cost the street {self.money(-saved)} more than today."
        )
        text += (
            f" The street's cost would have been {self.money(coopgrid)}, against {self.money(today)} today."
        )
        parts: list[Part] = [text, self._sources(today - factory, factory - coopgrid)]
        if self._year.needs_whole_months:
            parts.append(
                f"These {self._days} bear the peak charges of whole months, and so count whole months' "
                "savings on them. Other days like them would save less."
            )
        parts.append(self._yearly())
        if self._price:
            payback = self._payback(self._price, saved, self._scaled_saving(), "The street")
            parts.append(f"coopgrid costs {self.money(100 * self._price)} to put in. {payback}")
        worse = [name for name, cents in zip(self._names, costs.saved, strict=True) if cents < 0]
        if worse and self.base.payments:
            parts.append(f"{joined(worse)} would have been worse off than today.")
        bars = {"Cost": [today, factory, coopgrid]}
        parts.append(Bars(f"The street's cost for {self._days}", [TODAY, FACTORY, COOPGRID], bars))
        return Section("In short", parts)

    def _sources(self, sharing: int, steering: int) -> str:
        if not self.base.can_steer:
            shared = f"Sharing one bill {self._saves(sharing)}. " * (len(self._names) > 1)
            return f"{shared}No home has a battery, a car or a tank to steer."
        if len(self._names) == 1:
            return f"One home has nobody to share with. Steering by coopgrid {self._saves(steering)}."
        return (
            f"Sharing one bill {self._saves(sharing)}, even with every device left on its factory "
            f"settings. Steering by coopgrid then {self._saves(steering)}."
        )

    def _saves(self, cents: int) -> str:
        return f"saves {self.money(cents)}" if cents >= 0 else f"loses {self.money(-cents)}"

    def _scaled_saving(self) -> int | None:
        return None if self._year.weights is None else int(self.base.costs(self._year.weights).saved.sum())

    def _yearly(self) -> str:
        cents = self._scaled_saving()
        if self._year.needs_whole_months:
            return "There is no yearly figure: peak charges go by the month, so that takes a replay of whole months."
        if cents is None:
            return f"There is no yearly figure: that takes {FEWEST_DAYS} days or more in each of the four seasons."
        amount = f"{'saving' if cents >= 0 else 'loss'} comes to {self._about(abs(cents))}"
        if self._year.is_whole:
            rough = f" That is rough, with under four weeks of {self._thin_seasons}." * bool(
                self._thin_seasons
            )
            return f"Over a year, the {amount}.{rough}"
        return (
            f"For the whole of {self._seasons}, the {amount}. There is no yearly figure, since the "
            "readings do not cover the other seasons, and sun and demand differ too much to guess."
        )

    def _payback(self, price: float, gained: int, scaled: int | None, who: str) -> str:
        """`gained` in the replayed days, and `scaled` up to the seasons that count."""
        if (gained if scaled is None else scaled) <= 0:
            when = "" if self._year.is_whole else " in the days replayed"
            return f"{who} gains nothing{when} to pay that back with."
        if scaled is None:
            return f"{who} gains {_percent(gained, price)} of the price in {self._days}."
        years = 100 * price / scaled
        time = counted(years, "year")
        if not 0.1 <= years <= _LONGEST_PAYBACK_YEARS:
            time = "under 0.1 years" if years < 1 else f"more than {_LONGEST_PAYBACK_YEARS} years"
        if self._year.is_whole:
            return f"{who} gains {self._about(scaled)} a year, so payback takes {time}."
        text = f"{who} gains {self._about(scaled)} in {self._seasons}, or {_percent(scaled, price)} of the price."
        if years > _LONGEST_PAYBACK_YEARS:
            return text
        return f"{text} If the other seasons lose nothing, payback takes {time} at the most, as replayed."

    def _table(self, columns: dict[str, Cents], *, by_home: bool, names: Sequence[str] = ()) -> Table:
        rows = [
            [name, *(figure(cents[i]) for cents in columns.values())]
            for i, name in enumerate(names or self._names)
            if by_home
        ]
        return Table(["Home", *columns], rows, [STREET, *(figure(c.sum()) for c in columns.values())])

    def _three_situations(self, weights: Vector | None) -> Table:
        costs = self.base.costs(weights)
        columns = {TODAY: costs.today, FACTORY: costs.factory, COOPGRID: costs.coopgrid}
        columns |= {SHARING: costs.sharing, STEERING: costs.steering, SAVED: costs.saved}
        return self._table(columns, by_home=self.base.payments is not None)

    def _homes(self) -> Section:
        base, costs = self.base, self.costs
        covered = {
            "energy": True,
            "an equal part of the standing charge": base.standing_cents > 0,
            "sharing fees": base.scenario.market.sharing_fee is not None,
            "each month's whole peak charge": base.has_peaks,
            "battery wear": True,
            "any change in stored energy": True,
        }
        parts: list[Part] = [
            self._three_situations(None),
            Note(
                f"{self._amounts} “{TODAY}” gives each home its own bill at the same prices, with its devices "
                "on factory settings: a battery serves only its own home. Sharing lets one home use what another "
                "feeds in. Steering runs batteries, and any cars and hot water, when that is best for the street. "
                f"A cost covers {joined([name for name, is_so in covered.items() if is_so])}. "
                "A negative cost is income."
            ),
        ]
        if base.payments and len(self._names) > 1:
            series = {SHARING: costs.sharing.tolist(), STEERING: costs.steering.tolist()}
            parts.append(Bars("What each home saves", self._names, series))
        if len(base.days) > 1:
            daily = {SHARING: base.today - base.factory, STEERING: base.factory - base.coopgrid}
            so_far = {name: [0.0, *cents.sum(axis=1).cumsum().tolist()] for name, cents in daily.items()}
            edges = (np.datetime64(base.days[0]) + np.arange(len(base.days) + 1)).astype(str).tolist()
            parts.append(Lines("What the street has saved so far", edges, so_far))
        return Section("What each home would have paid", parts)

    def _over_a_year(self) -> Section:
        rows = []
        for season in self._year.seasons:
            saved = "not known"
            if season.weights is not None:
                saved = figure(self._season_cents()[season.name])
            rows.append([season.name, f"{round(season.days, 1):g}", saved])
        cents = self._scaled_saving()
        days = f"{round(sum(season.days for season in self._year.seasons), 1):g}"
        total = None if cents is None else [self._span, days, figure(cents)]
        note = f"A season with {FEWEST_DAYS} days or more is scaled up from its own days to its three months."
        if self._year.needs_whole_months:
            note = "With peak charges, only a replay of whole months is scaled up to seasons."
        if few := self._thin_seasons:
            note += f" The figure for {few} is rough: under four weeks may have had unusual weather."
        parts: list[Part] = [
            Table(["Season", "Days replayed", "Saved in the whole season"], rows, total),
            Note(note),
        ]
        if self._year.is_whole:
            parts += ["For each home, a year comes to:", self._three_situations(self._year.weights)]
        return Section("Over a year", parts)

    def _season_cents(self) -> dict[str, int]:
        """Differences of running totals, so that they add up to the year's figure."""
        weights, before, cents = np.zeros(len(self.base.days)), 0, {}
        for season in self._year.seasons:
            if season.weights is not None:
                weights = weights + season.weights
                so_far = int(self.base.costs(weights).saved.sum())
                cents[season.name], before = so_far - before, so_far
        return cents

    def _splits(self) -> Section:
        base, chosen = self.base, self.base.scenario.split
        battery = self.costs.coopgrid - base.paid(chosen)
        columns = {TODAY: self.costs.today, "Battery and rounding": battery}
        for rule, name in RULES.items():
            columns[f"{name}: pays"] = base.paid(rule)
            columns[f"{name}: saves"] = self.costs.today - battery - base.paid(rule)
        return Section(
            "Two ways to split the bill",
            [
                f"The street's bill is {self.money(base.paid(chosen).sum())} either way. “{RULES['bargain']}” "
                "gives every home the same discount on the best that it could have done alone. "
                f"“{RULES['price']}” has each home pay for its own metered energy at the street's price of "
                f"the moment, which promises nobody a gain. The other tables use “{RULES[chosen]}”.",
                self._table(columns, by_home=True),
                Note(
                    f"{self._amounts} A home saves today's cost, less what it pays, less its battery's wear "
                    "and change in stored energy, which are on no bill. A negative payment is paid out to the "
                    "home. The owner of a battery, car or tank can save more than an equal part, since "
                    "planning would have helped that home alone too."
                ),
            ],
        )

    def _variants_weights(self) -> Vector | None:
        """One variant's peak charge is enough to keep all from being scaled up."""
        return None if any(c.variant.year.needs_whole_months for c in self.changes) else self._year.weights

    def _variants(self) -> Section:
        weights = self._variants_weights()
        headings = ["Variant", "Street's cost", "Gain", *[self._scaled_gain] * (weights is not None)]
        rows = [["As studied", figure(self.costs.coopgrid.sum()), *[""] * (len(headings) - 2)]]
        for change in self.changes:
            cents = [change.costs(), change.gains(), *([] if weights is None else [change.gains(weights)])]
            rows.append([printable(change.name), *(figure(each.sum()) for each in cents)])
        gains = {"Gain": [int(change.gains().sum()) for change in self.changes]}
        note = (
            f"{self._amounts} All run with coopgrid, and all count the same homes and days: a home that is left "
            "out pays what it does today. A negative gain is a loss."
        )
        if any(change.price for change in self.changes):
            note += " Payback counts no interest and no change in prices, and takes battery wear as a cost."
            note += " A true payback time needs readings from all four seasons." * (not self._year.is_whole)
        return Section(
            "What if",
            [
                Table(headings, rows),
                Note(note),
                Bars(f"The street's gain in {self._days}", [row[0] for row in rows[1:]], gains),
            ],
        )

    def _variant(self, change: Change) -> Section:
        weights, gains = self._variants_weights(), change.gains()
        columns = {"As studied": self.costs.coopgrid, "This variant": change.costs(), "Gain": gains}
        scaled = None if weights is None else change.gains(weights)
        if scaled is not None:
            columns[self._scaled_gain] = scaled
        names = [name + " (left out)" * (i not in change.members) for i, name in enumerate(self._names)]
        by_home = bool(self.base.payments and change.variant.payments)
        parts: list[Part] = [self._table(columns, by_home=by_home, names=names)]
        if change.price:
            payers = [("The street", slice(None))]
            if by_home and (buyer := change.buyer) is not None and len(names) > 1:
                payers.append((f"Paying for it alone, {names[buyer]}", slice(buyer, buyer + 1)))
            sentences = [
                self._payback(
                    change.price, int(gains[at].sum()), None if scaled is None else int(scaled[at].sum()), who
                )
                for who, at in payers
            ]
            parts.append(" ".join([f"It costs {self.money(100 * change.price)} to buy.", *sentences]))
        return Section(printable(change.name), parts, minor=True)

    def _strategies(self) -> Section:
        comparison, today = self.base.comparison, int(self.costs.today.sum())
        overloads = comparison.overloads_kwh if max(comparison.overloads_kwh.values()) >= 0.005 else {}
        rows = [[TODAY, figure(today), "", *[""] * bool(overloads)]]
        for strategy, name in STRATEGIES.items():
            cents = self.base.street_cents(strategy)
            over = f"{overloads[strategy]:,.2f}" if strategy in overloads else ""
            rows.append([name, figure(cents), figure(today - cents), *[over] * bool(overloads)])
        headings = ["Way", "Street's cost", SAVED, *["Over the limit, kWh"] * bool(overloads)]
        note = f"{self._amounts} The simple rule has all batteries even out the street, whatever the price."
        if (score := comparison.score("coopgrid")) is not None and score > 0:
            note += (
                f" coopgrid gets {100 * score:.0f} % of what steering could save if the future were known."
            )
        if overloads:
            note += " Energy over the connection's limit is not priced, so a way that ignores it can look cheaper."
        return Section("Other ways to run the street", [Table(headings, rows), Note(note)])


def _percent(cents: int, price: float) -> str:
    return "under 0.1 %" if cents / price < 0.1 else f"{cents / price:,.1f} %"
