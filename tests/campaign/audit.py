"""Watches a street for the five things that must always hold, and raises `Breach` for the first that does not."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import date

import msgspec

from controller.core.control.limits import Range
from controller.core.forecast.prices import Published
from controller.core.home.plan import Plan
from controller.core.home.street import Street
from controller.core.ledger.records import Day, DayState, Record
from tests.campaign import batteries, certificates
from tests.campaign.board import Board, Breach

_BILL_SLACK_CENTS_PER_HOME = 1.0


class Audit:
    def __init__(self, boards: Sequence[Board], terms: Street, prices: Published, start_s: float) -> None:
        self.checked: Counter[str] = Counter()
        self.slowest_recovery_s = 0.0
        self.lied = False
        """Members are trusted with the money, so after a lie only final days have to stay as they are."""
        self.lying_until_s = -math.inf
        self.metered_well = True
        self.parted = 0
        """How many faults are in force that may keep homes from planning together."""
        self._boards = boards
        self._terms = terms
        self._prices = prices
        self._calm_s = start_s
        self._copies: defaultdict[bytes, dict[bytes, Plan]] = defaultdict(dict)
        self._finals: defaultdict[date, dict[str, Day]] = defaultdict(dict)
        self._bills: defaultdict[date, float] = defaultdict(float)
        self._street_wh = 0.0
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
                self._check_money([day for day in finals.values() if day.settlement == shown.settlement])

    def end_slot(self, start_s: float) -> None:
        """Bill the slot from the houses' own counters."""
        total_wh = sum(board.house.import_wh - board.house.export_wh for board in self._boards)
        wh, self._street_wh = total_wh - self._street_wh, total_wh
        series = self._prices.buy if wh > 0 else self._prices.sell
        assert series is not None
        day = self._terms.day_of(int(start_s // self._terms.slot_s))
        self._bills[day] += wh * float(series.means(start_s, self._terms.slot_s, 1)[0]) / 10

    def expect_lies(self) -> None:
        self.lied, self.lying_until_s = True, math.inf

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

    def close(self, day: date) -> None:
        """Once the faults are long over, the day has to be settled, unless a fault has left energy in doubt."""
        if self.lied:
            return
        finals = self._finals[day]
        for board in self._boards:
            waiting = " ".join(reason for line in board.home.ledger.days(day, day) for reason in line.waiting)
            if board.name not in finals and (self.metered_well or "coopgrid correct export" not in waiting):
                raise Breach(f"{day} is not final in {board.name}: {waiting}")
        if len({line.settlement for line in finals.values()}) > 1:
            raise Breach(f"homes hold different final settlements of {day}")

    def _is_in_step(self, board: Board) -> bool:
        plan, first = board.home.plan, self._boards[0].home.plan
        if not (board.running and plan and first and plan.id == first.id):
            return False
        follows = self._terms.following and len(self._boards) > 1
        return (
            len(plan.members) == len(self._boards) and (board.home.follower.street_kw is not None) >= follows
        )

    def _check_money(self, finals: list[Day]) -> None:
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
        tariff = self._terms.tariff_on(first.day)
        if self.metered_well and tariff:
            self.checked["bills"] += 1
            true_cents = self._bills[first.day] + 100 * tariff.standing_charge_per_day
            if abs(first.bill_cents - true_cents) > _BILL_SLACK_CENTS_PER_HOME * (1 + len(finals)):
                raise Breach(
                    f"the bill of {first.day} is {first.bill_cents} cents, and should be {true_cents:.0f}"
                )
