"""Makes a meter that counts each phase by itself count as the utility's does: all phases together.

With PV on one phase and load on another, both its counters run at once. What both gained in one step never
passed the utility's meter, and is taken off both. Their difference is never changed.
"""

from drivers.memory import LastSeen, Memory, Netted

# If both gained more, they went unread for so long that import and export may have taken turns.
_LARGEST_OVERLAP_WH = 400.0
# A restart nets all since the last save in one step. The ledger overlooks a counter that goes back by this much.
_SAVED_EVERY_WH = 100.0


class Netting:
    """One meter's running overlap, which is kept on disk."""

    def __init__(self, memory: Memory, meter: str) -> None:
        self._memory, self._key = memory, f"counters of {meter}"
        self._last = memory.recall(self._key).netted

    @property
    def began_wh(self) -> float | None:
        """Tells these counters from those after a reset, or after the record was lost."""
        return self._last.began_wh if self._last else None

    def net(self, import_wh: float | None, export_wh: float | None) -> tuple[float | None, float | None]:
        if import_wh is None or export_wh is None:
            return None, None
        last = self._last or Netted(import_wh, export_wh, 0.0, import_wh + export_wh)
        overlap_wh, began_wh = last.overlap_wh, last.began_wh
        if min(import_wh, export_wh) < overlap_wh:
            if not import_wh and not export_wh:
                return None, None  # It may only be starting.
            overlap_wh, began_wh = 0.0, import_wh + export_wh
        elif 0 < (both_wh := _both_gained(last, import_wh, export_wh)) <= _LARGEST_OVERLAP_WH:
            overlap_wh += both_wh
        self._last = Netted(import_wh, export_wh, overlap_wh, began_wh)
        saved = self._memory.recall(self._key).netted
        if (
            not saved
            or saved.began_wh != began_wh
            or _both_gained(saved, import_wh, export_wh) > _SAVED_EVERY_WH
        ):
            self._memory.keep(self._key, LastSeen(netted=self._last))
        return import_wh - overlap_wh, export_wh - overlap_wh


def _both_gained(since: Netted, import_wh: float, export_wh: float) -> float:
    return min(import_wh - since.import_wh, export_wh - since.export_wh)
