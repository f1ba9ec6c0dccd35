"""A home's load and PV ahead, learnt from its own readings."""

from datetime import tzinfo

import numpy as np

from controller.planning.problem import Vector

HISTORY_DAYS = 28
_DAY_S = 86400


class Learner:
    def __init__(self, slot_s: int, zone: tzinfo) -> None:
        self._slot_s = slot_s
        self._zone = zone
        self._size = (HISTORY_DAYS + 1) * _DAY_S // slot_s
        self._slots = np.full(self._size, -1, dtype=np.int64)
        self._kw = np.full((2, self._size), np.nan)

    def observe(self, slot: int, load_kw: float | None, pv_kw: float | None) -> None:
        """One slot's means. A later call for the same slot replaces the earlier one."""
        self._slots[slot % self._size] = slot
        self._kw[:, slot % self._size] = [np.nan if kw is None else kw for kw in (load_kw, pv_kw)]

    def learn(self, first_slot: int, load_kw: Vector, pv_kw: Vector) -> None:
        """History in bulk, with NaN in its gaps."""
        slots = (first_slot + np.arange(len(load_kw)))[-self._size :]
        self._slots[slots % self._size] = slots
        self._kw[:, slots % self._size] = load_kw[-self._size :], pv_kw[-self._size :]

    def predict(self, first_slot: int, count: int, pv_outlook: Vector | None = None) -> tuple[Vector, Vector]:
        """Load and PV in kW, always finite. `pv_outlook` is a weather service's kW, NaN where unknown."""
        days = np.arange(1, HISTORY_DAYS + 1)[:, None]
        slots = first_slot + np.arange(-1, count) - days * _DAY_S // self._slot_s
        kw = self._kw[:, slots % self._size]
        known = (self._slots[slots % self._size] == slots) & (slots < first_slot) & np.isfinite(kw)
        weights = known * 0.8**days
        load, pv = (np.where(known, kw, 0) * weights).sum(axis=1) / np.maximum(weights.sum(axis=1), 1e-12)
        hours = np.arange(count + 1) * self._slot_s / 3600
        if self._slots[(first_slot - 1) % self._size] == first_slot - 1:
            last_load, last_pv = self._kw[:, (first_slot - 1) % self._size]
            if np.isfinite(last_load):
                load = load + (last_load - load[0]) * 0.77**hours
            if np.isfinite(last_pv) and pv[0] > 0.2:
                pv = pv * (1 + (min(last_pv / pv[0], 2) - 1) * 0.85**hours)
        if pv_outlook is not None:
            pv[1:] = np.where(np.isfinite(pv_outlook), pv_outlook, pv[1:])
        return load[1:], pv[1:]
