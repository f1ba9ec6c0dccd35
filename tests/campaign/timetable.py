"""A street that lives by a timetable of cycles and faults, under audit."""

import heapq
import itertools
import random
from collections.abc import Callable
from functools import partial

import msgspec

from controller.core.home import report
from controller.core.protocol.convening import Timing
from controller.simulation.street import SimStreet
from tests.campaign.audit import Audit
from tests.campaign.batteries import check_release
from tests.campaign.board import Board
from tests.campaign.streets import Setting

PLANS_AHEAD_S = 55.0
SETTLES_AFTER_S = 33.0
"""A coarse clock has cycles at these distances from each boundary, where homes plan and settle."""
_SPREAD_S = 1.5
_ASKED_FOR_STATUS = 0.05


class Timetable:
    def __init__(self, setting: Setting, rng: random.Random) -> None:
        self.setting = setting
        self.rng = rng
        grain = setting.grain
        self.street = SimStreet(
            setting.residents,
            setting.terms,
            setting.start_s,
            prices=setting.prices,
            seed=rng.getrandbits(32),
            timing=Timing(recall_s=max(Timing().recall_s, grain.cycle_s), hurry_s=grain.hurry_s),
            make_site=Board,
        )
        self.boards = [site for site in self.street.sites if isinstance(site, Board)]
        self.struck: list[Board] = []
        """The homes that the latest fault has hit."""
        self.network = self.street.network
        self.slot_s = self.street.terms.slot_s
        self.audit = Audit(self.boards, self.street.terms, setting.prices, setting.start_s)
        self._timetable: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()
        spread_s = _SPREAD_S if setting.grain.hours or rng.random() < 0.2 else _SPREAD_S / 5
        self._offsets_s = [rng.uniform(0, spread_s) for _ in self.boards]
        for board in self.boards:
            if board.resident.settings.lag_s:
                board.meter_lag_s, board.inverter_lag_s = rng.uniform(0, 4), rng.uniform(0, 4)
        self.at(setting.start_s, self._begin_slot)

    @property
    def now_s(self) -> float:
        return self.street.unix_s

    def at(self, unix_s: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._timetable, (unix_s, next(self._order), action))

    def cycle_at(self, unix_s: float) -> None:
        for board, offset_s in zip(self.boards, self._offsets_s, strict=True):
            self.at(unix_s + offset_s, partial(self._cycle, board))
        self.at(unix_s + _SPREAD_S, lambda: self.audit.look(self.now_s))

    def cycle_soon(self) -> None:
        """On a coarse clock, let the homes notice a change as soon as they would in the field."""
        if self.setting.grain.cycle_s > PLANS_AHEAD_S:
            for after_s in (3, 25):
                self.cycle_at(self.now_s + after_s)

    def crash(self, board: Board) -> None:
        if board.running:
            self.street.crash(board)
            board.unwritten = []

    def boot(self, board: Board) -> None:
        self.crash(board)
        self.street.boot(board)
        board.boots += 1
        board.gauge_trusted &= board.distort is None
        self.audit.disturbed(self.now_s)

    def run_until(self, end_s: float) -> None:
        while self._timetable and self._timetable[0][0] <= end_s:
            unix_s, _, action = heapq.heappop(self._timetable)
            self.street.wait_until(max(unix_s, self.now_s))
            for board in self.boards:
                board.house.advance(self.now_s)
            action()

    def _cycle(self, board: Board) -> None:
        self.street.cycle([board])
        check_release(board)
        if board.running and self.rng.random() < _ASKED_FOR_STATUS:
            msgspec.json.encode(report.status(board.home))

    def _begin_slot(self) -> None:
        start_s, cycle_s = self.now_s, self.setting.grain.cycle_s
        if start_s > self.setting.start_s:
            self.audit.end_slot()
        self.at(start_s + self.slot_s, self._begin_slot)
        offsets_s = [cycle_s * n for n in range(int(self.slot_s / cycle_s))]
        if cycle_s > PLANS_AHEAD_S:
            offsets_s += [SETTLES_AFTER_S, self.slot_s - PLANS_AHEAD_S]
        for offset_s in offsets_s:
            self.cycle_at(start_s + offset_s)
