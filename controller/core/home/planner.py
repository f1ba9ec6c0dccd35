"""Keeps a plan ready for this slot and the next: the street's, one with those who answer, or the home's own."""

from bisect import bisect_right
from collections.abc import Callable

from controller.core.control.settings import ControlSettings
from controller.core.control.snapshot import Snapshot
from controller.core.forecast.prices import PriceBook, Prices
from controller.core.home.appliances import Appliances
from controller.core.home.charges import Charges, SoFar
from controller.core.home.common_prices import agree_on_prices
from controller.core.home.outlook import Outlook
from controller.core.home.plan import MOST_KW_PER_HOME, Plan, PlanInputs, draw_up
from controller.core.home.street import Street
from controller.core.negotiation.negotiate import WarmStart, negotiate
from controller.core.planning.alone import plan_alone
from controller.core.planning.problem import Agreement
from controller.core.protocol.circle import Circle, ProtocolViolation, Script
from controller.core.protocol.group import Group

_MOST_MONEY = 1e12


class Planner:
    """Negotiates for one home, and holds the plans that come of it."""

    def __init__(
        self,
        street: Street,
        settings: ControlSettings,
        book: PriceBook,
        outlook: Outlook,
        charges: Charges,
        appliances: Appliances,
    ) -> None:
        self.agreed: dict[int, Plan] = {}
        """By slot. One stays in force when its group breaks up, until a new one replaces it."""
        self.count = 0
        self.quotes = True
        """Whether a plan says what it saves this home. Only the status shows that, so a replay does without."""
        self.street = street
        self._settings = settings
        self._book = book
        self._outlook = outlook
        self._charges = charges
        self._appliances = appliances
        self._memory: tuple[int, WarmStart] | None = None
        self._own: Plan | None = None
        self._prices: dict[int, Prices] = {}

    def prices(self, slot: int) -> Prices:
        """This home's own, from `slot` to the end of the horizon."""
        if slot not in self._prices:
            self._prices[slot] = self._book.ahead(slot, self.street.horizon_slots)
        return self._prices[slot]

    def reconsider(self) -> None:
        """Something has changed that the home's own plan depends on."""
        self._own = None
        self._prices.clear()

    def turn_to(self, slot: int | None) -> None:
        self.agreed = {key: plan for key, plan in self.agreed.items() if key == slot}
        self._prices = {key: prices for key, prices in self._prices.items() if key == slot}

    def own_plan(self, slot: int, snapshot: Snapshot) -> Plan | None:
        if self._own is None or self._own.inputs.slot != slot:
            if not len(prices := self.prices(slot)):
                return None
            inputs = self._inputs(slot, prices, 1, snapshot)
            self._own = Plan(inputs, plan_alone(inputs.market, inputs.household))
        return self._own

    def negotiation(
        self, circle: Circle, group: Group, latest: Callable[[], Snapshot], hurry: Callable[[], bool]
    ) -> Script[None]:
        street, slot = self.street, group.topic.slot
        own = self.prices(slot)
        # The hash of the terms vouches only for today's tariff; tomorrow's may not have reached everyone yet.
        slots_today = bisect_right(range(slot, slot + len(own)), street.day_of(slot), key=street.day_of)
        prices = yield from agree_on_prices(circle, own, slots_today)
        if not len(prices):
            return
        street_peak = yield from self._charges.street_peak(circle, slot)
        inputs = self._inputs(slot, prices, circle.size, latest(), street_peak)
        memory = None
        if self._memory and 0 <= slot - self._memory[0] < len(self._memory[1].price):
            memory = self._memory[1].shifted(slot - self._memory[0])
        links = street.links_among(group.seats)
        agreement, memory = yield from negotiate(
            circle,
            street.method,
            inputs.market,
            inputs.household,
            memory=memory,
            links=links,
            hurry=hurry,
            alone_peaks=self._charges.alone(slot, len(prices))[0],
            level=group.level,
            quotes=self.quotes,
        )
        _check_possible(agreement, circle.size)
        self._memory = slot, memory
        self.agreed[slot] = Plan(
            inputs, agreement.schedule, group.id, tuple(group.seats), agreement, group.level
        )
        self.count += 1

    def _inputs(
        self, slot: int, prices: Prices, homes: int, snapshot: Snapshot, street_peak: SoFar | None = None
    ) -> PlanInputs:
        street = self.street
        part = homes / max(len(street.planners(street.day_of(slot)).keys), homes)
        inputs = draw_up(
            slot, prices, part, street, self._settings, self._outlook, snapshot, self._appliances
        )
        return self._charges.added_to(inputs, part, street_peak)


def _check_possible(agreement: Agreement, homes: int) -> None:
    """Masks hide each home's term, so a total is all that can be judged."""
    if not abs(agreement.grid_kw).max() <= MOST_KW_PER_HOME * homes:
        raise ProtocolViolation("a plan with an impossible street power")
    money = agreement.cost, agreement.bill, agreement.discount, agreement.payment
    if not all(abs(amount) < _MOST_MONEY for amount in money):
        raise ProtocolViolation("a plan with impossible costs")
