"""A home's car, tank and limits, from a case or a study's files, fitted to the slots of a backtest.

A car that leaves short or water drawn cold gives a warning. A strategy that has put less into them than factory
settings pays for that at the last day's mean buy price; one that has put in more is paid its mean sell price.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path

import numpy as np

from controller.backtest.scenario import History
from controller.backtest.study import StudyHome, sources
from controller.config.case import CaseHome
from controller.core.control.car import GivenStay
from controller.core.forecast.series import Series
from controller.core.planning.problem import Car, Limits, Stay, Tank
from controller.datafiles.reader import read_home
from controller.datafiles.stays import read_stays


@dataclass(frozen=True)
class Equipment:
    """What a home has beside its battery, by the clock."""

    limits: Limits = Limits()  # noqa: RUF009 (immutable)
    curtail: bool = False
    charge_kw: float = 0.0
    stays: Sequence[GivenStay] = ()
    tank: tuple[float, float, float] | None = None
    """Its capacity and first heat in kWh, and its power."""
    draws: Series | None = None

    @classmethod
    def of_case(cls, home: CaseHome, start_s: float, step_s: float) -> "Equipment":
        car, tank = home.car, home.tank
        return cls(
            Limits(home.fuse_kw, home.export_limit_kw, home.inverter_kw),
            home.curtail,
            car.charge_kw if car else 0.0,
            [
                (start_s + step_s * stay.first_slot, start_s + step_s * (stay.last_slot + 1), stay.kwh)
                for stay in (car.stays if car else ())
            ],
            (tank.capacity_kwh, tank.initial_kwh, tank.heat_kw) if tank else None,
            Series.regular(start_s, step_s, np.array(tank.draw_kw)) if tank else None,
        )

    @classmethod
    def of_study(cls, home: StudyHome, base: Path, zone: tzinfo) -> "Equipment":
        car, tank = home.car, home.tank
        return cls(
            Limits(home.fuse_kw, home.export_limit_kw, home.inverter_kw),
            home.curtail,
            car.charge_kw if car else 0.0,
            read_stays(sources(car.file)[0], base, zone) if car else (),
            (tank.capacity_kwh, tank.capacity_kwh, tank.heat_kw) if tank else None,
            read_home(sources(tank.files), base)[0] if tank else None,
        )

    def added_to(self, history: History, slots: range, learn_slots: int, slot_s: int) -> History:
        """Raises ValueError where the draws do not cover the scored slots."""
        scored = slots[learn_slots:]
        history = replace(history, limits=self.limits, curtail=self.curtail)
        if self.charge_kw:
            history = replace(history, car=Car(self.charge_kw, self._stays(scored, slot_s)))
        if self.tank and self.draws and self.tank[0] and self.tank[2]:
            draw_kw = np.maximum(self.draws.means(slots.start * slot_s, slot_s, len(slots)), 0.0)
            if lacking := int(np.isnan(draw_kw[learn_slots:]).sum()):
                raise ValueError(
                    f"the hot water of {history.name!r} has no readings for {lacking} of the scored slots; "
                    "add a file, or narrow first_day and last_day"
                )
            tank = Tank(*self.tank, draw_kw[learn_slots:])
            history = replace(history, tank=tank, past_draw_kw=draw_kw[:learn_slots])
        return history

    def _stays(self, scored: range, slot_s: int) -> tuple[Stay, ...]:
        """Each goes to the nearest slots and needs no more than fits. One that reaches outside keeps its share."""
        stays: list[Stay] = []
        for from_s, until_s, kwh in sorted(self.stays):
            first = round(from_s / slot_s) - scored.start
            end = max(round(until_s / slot_s) - scored.start, first + 1)
            from_slot, end_slot = max(first, 0), min(end, len(scored))
            if from_slot >= end_slot:
                continue
            kwh *= (end_slot - from_slot) / (end - first)
            if stays and stays[-1].last_slot >= from_slot:
                from_slot, _, earlier_kwh = stays.pop()
                kwh += earlier_kwh
            fits_kwh = self.charge_kw * (end_slot - from_slot) * slot_s / 3600
            stays.append(Stay(from_slot, end_slot - 1, min(kwh, fits_kwh)))
        return tuple(stays)
