"""Watches a street for the things that must always hold, and raises `Breach` for the first that does not."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import date

import msgspec
import numpy as np

from controller.core.control.limits import Range
from controller.core.forecast.prices import Published
from controller.core.home.plan import Plan
from controller.core.home.street import Street
from controller.core.ledger.records import Day, DayState, Record
from tests.campaign import batteries, certificates, household, payments
from tests.campaign.board import Board, Breach
from tests.campaign.money import Books

_SKEW_S = 15.0


class Audit:
    def __init__(self, boards: Sequence[Board], terms: Street, prices: Published, start_s: float) -> None:
        self.checked: Counter[str] = Counter()
        self.slowest_recovery_s = 0.0
        self.lied = False
        """Members are trusted with the sums. After a lie in settling, each home answers only for its own figures."""
        self.lying_until_s = -math.inf
        self.mispriced = False
        """A day that every home settled at a wrong price must say that it waits for a correction."""
        self.leeway = household.Leeway()
        self.parted = 0
        """How many faults are in force that may keep homes from planning together."""
        self._boards = boards
        self._terms = terms
        self._prices = prices
        self._calm_s = start_s
        self._copies: defaultdict[bytes, dict[bytes, Plan]] = defaultdict(dict)
        self._finals: defaultdict[date, dict[str, Day]] = defaultdict(dict)
        self._first_slot, self._slots = round(start_s / terms.slot_s), 0
        self._slots_of: dict[date, slice] = {}
        logs = {board.home.key: board.log for board in boards}
        earlier = range(self._first_slot - 90_000 // terms.slot_s, self._first_slot)
        unlived = sum(terms.day_of(slot) == terms.day_of(self._first_slot) for slot in earlier)
        self._books = Books(
            terms.slot_s, self._slots_on, self._prices_in, terms.tariff_on, lambda _: logs, unlived
        )
        for board in boards:
            board.witness = self

    def commanded(self, board: Board, told: Range) -> None:
        self.checked["commands"] += 1
        batteries.check_command(board, told)

    def planned(self, board: Board) -> None:
        for plan in board.home.planner.agreed.values():
            copies = self._copies[plan.id]
            if board.home.key in copies:
                continue
            copies[board.home.key] = plan
            certificates.check_own_part(board.name, plan)
            payments.check_planned_terms(board.name, plan, board.street)
            members = [other for other in self._boards if other.home.key in plan.members]
            if len(copies) == len(plan.members) and board.house.now > self.lying_until_s:
                if len({(other.home.street, other.wire_version) for other in members}) > 1:
                    raise Breach("homes with different street files or versions planned together")
                self.checked["certified plans"] += certificates.check_certificate(list(copies.values()))

    def stored(self, board: Board, record: Record) -> None:
        if not isinstance(record, DayState):
            return
        msgspec.msgpack.decode(msgspec.msgpack.encode(record), type=DayState)
        finals, shown = self._finals[record.day], record.shown
        held = finals.get(board.name)
        if held and shown and held.settlement == shown.settlement:
            shown = msgspec.structs.replace(shown, waiting=held.waiting)
        if (
            held
            and held != shown
            and not (shown and shown.earlier and shown.earlier[-1].settlement == held.settlement)
        ):
            raise Breach(f"{board.name} changed {record.day}, which was final")
        if shown and shown.final and held != shown:
            finals[board.name] = shown
            if not self.lied:
                self._check_sums([day for day in finals.values() if day.settlement == shown.settlement])

    def end_slot(self) -> None:
        day = self._terms.day_of(self._first_slot + self._slots)
        self._slots_of[day] = slice(self._slots_of.get(day, slice(self._slots, 0)).start, self._slots + 1)
        self._slots += 1
        for board in self._boards:
            board.log.end_slot()

    def widen(self, kinds: Sequence[str], struck: Sequence[Board], for_s: float) -> None:
        """What a fault of this length adds to the leeway of the homes that it hit."""
        for board in self._boards if "lies" in kinds else struck:
            house, log, hold_s = board.house, board.log, board.resident.settings.hold_s
            steered_kw = household.steered_kw(log)
            meter_kw = steered_kw + max(house.load_peak_w, house.pv_peak_w) / 1000
            moved_kwh = household.movable_in_kwh(log, for_s + hold_s)
            needs_kw = steered_kw - household.battery_kw(log)
            for kind in kinds:
                amounts, kwh = {
                    "gap": (self.leeway.misplaced, payments.GAP_KWH),
                    "skew": (self.leeway.misplaced, meter_kw * 2 * _SKEW_S / 3600),
                    "misplaced": (self.leeway.misplaced, meter_kw * (for_s + hold_s) / 3600),
                    "missteered": (self.leeway.missteered, moved_kwh),
                    "lies": (self.leeway.missteered, moved_kwh),
                    "withheld": (self.leeway.withheld, needs_kw * hold_s / 3600),
                    "denied": (self.leeway.withheld, needs_kw * (for_s + hold_s) / 3600),
                }[kind]
                amounts[log] += kwh

    def expect_lies(self) -> None:
        self.lying_until_s = math.inf

    def disturbed(self, unix_s: float) -> None:
        self._calm_s = unix_s

    def look(self, unix_s: float) -> None:
        """After each round of cycles: within two slots of the last fault, the street plans together again."""
        if not self.parted:
            self.slowest_recovery_s = max(self.slowest_recovery_s, unix_s - self._calm_s)
            if unix_s - self._calm_s > 2 * self._terms.slot_s:
                raise Breach("the street has not planned together for two slots")
        if self.parted or all(map(self._is_in_step, self._boards)):
            self._calm_s = unix_s

    def check_households(self) -> None:
        """Over all the slots that have ended."""
        _, sell = self._prices_in(slice(0, self._slots))
        unwanted = (sell < 0) | (self._terms.export_limit_kw is not None)
        for board in self._boards:
            household.check_needs(board.name, board.log, self.leeway)
            household.check_pv(board.name, board.log, self.leeway, unwanted)
            self.checked["cars and tanks"] += bool(board.house.car) + bool(board.house.tank)
        household.check_cost(self._books, list(self._slots_of), self.leeway, self._terms)

    def close(self, day: date) -> None:
        """Once the faults are long over, each payment is right, or is open for a reason that is true."""
        lines = {}
        for board in self._boards:
            line = next(iter(board.home.ledger.days(day, day)), None)
            if line is None:
                raise Breach(f"{board.name} shows nothing for {day}")
            payments.check_own_line(board.name, self._books, board.home.key, line, self.leeway)
            lines[board.home.key] = line
            waiting = " ".join(line.waiting)
            excused = self.lied or (self.leeway.misplaced.total() and "coopgrid correct export" in waiting)
            if not line.final and not (waiting and excused):
                raise Breach(f"{day} is not final in {board.name}: {waiting}")
        is_marked = self.mispriced and all(
            "correct terms" in " ".join(line.waiting) for line in lines.values()
        )
        if self.lied or is_marked or not all(line.final for line in lines.values()):
            self.checked["days left open or lied about"] += 1
            return
        if len({line.settlement for line in lines.values()}) > 1:
            raise Breach(f"homes hold different final settlements of {day}")
        names = {board.home.key: board.name for board in self._boards}
        agreed = payments.agreed_prices(
            [board.saved.slots for board in self._boards], self._starts_s(self._slots_on(day))
        )
        payments.check_day(names, self._books, lines, agreed, self.leeway)
        self.checked["payments"] += len(lines)

    def _slots_on(self, day: date) -> slice:
        return self._slots_of.get(day, slice(0, 0))

    def _starts_s(self, slots: slice) -> list[int]:
        return [(self._first_slot + slot) * self._terms.slot_s for slot in range(slots.start, slots.stop)]

    def _prices_in(self, slots: slice) -> tuple[np.ndarray, np.ndarray]:
        span = self._starts_s(slots)[0], self._terms.slot_s, slots.stop - slots.start
        assert self._prices.sell is not None
        return self._prices.buy.means(*span), self._prices.sell.means(*span)

    def _is_in_step(self, board: Board) -> bool:
        plan, first = board.home.plan, self._boards[0].home.plan
        if not (board.running and plan and first and plan.id == first.id):
            return False
        follows = self._terms.following and len(self._boards) > 1
        return (
            len(plan.members) == len(self._boards) and (board.home.follower.street_kw is not None) >= follows
        )

    def _check_sums(self, finals: list[Day]) -> None:
        first = finals[0]
        if any((day.settlement, day.bill_cents) != (first.settlement, first.bill_cents) for day in finals):
            raise Breach(f"homes hold different final settlements of {first.day}")
        if len(finals) < len(self._boards):
            return
        self.checked["settled days"] += 1
        if (paid := sum(day.payment_cents for day in finals)) != first.bill_cents:
            raise Breach(
                f"payments for {first.day} add up to {paid} cents, and the bill is {first.bill_cents}"
            )
