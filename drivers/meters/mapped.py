"""A meter whose values a field map finds in JSON or plain text."""

import contextlib
import re
from abc import abstractmethod
from collections.abc import Collection
from pathlib import Path

import msgspec

from drivers.config import DeviceConfig
from drivers.errors import DeviceError
from drivers.mapfile import PART_OF, PARTS
from drivers.memory import Memory
from drivers.meters.address import MeterAddress
from drivers.meters.fieldmap import Field, load_field_map
from drivers.meters.meter import Clock, Meter
from drivers.meters.netting import Netting
from drivers.source import possible

LARGEST_BYTES = 64 * 1024
_DECIMAL = re.compile(r"[-+]?(\d{1,20}(\.\d{0,20})?|\.\d{1,20})([eE][-+]?\d{1,2})?", re.ASCII)


class Lacking(Exception):
    """Why a field has no value now."""


def parse(payload: bytes) -> object:
    """As JSON, or else as the text that it is."""
    text = payload.decode("utf-8-sig", errors="replace")
    try:
        return msgspec.json.decode(text)
    except (msgspec.DecodeError, RecursionError):
        return text


class MappedMeter(Meter):
    """Turns documents into values. A subclass gets the documents."""

    def __init__(
        self,
        config: DeviceConfig,
        address: MeterAddress,
        clock: Clock,
        maps_dir: Path | None,
        memory: Memory | None,
    ) -> None:
        super().__init__(config, address, clock)
        self.map = load_field_map(config.driver, address.protocol, maps_dir)
        self.manufacturer, self.model = self.map.manufacturer, self.map.model
        self.frozen_wh = self.map.frozen_wh
        reads = (*(config.reads or PARTS), None)
        self._sums = {name: self.map.sums(name) for name in self.map.names if PART_OF[name] in reads}
        self._memory = memory if self.map.per_phase_counters and "grid" in self.parts else None
        self._netting: tuple[str | None, Netting] | None = None
        self._begin()

    @abstractmethod
    def _begin(self) -> None:
        """Set up what the protocol keeps, without I/O."""

    @property
    def names(self) -> Collection[str]:
        return self._sums.keys()

    @abstractmethod
    async def refresh(self) -> None:
        """Raises DeviceError if the device cannot be reached."""

    @abstractmethod
    def document(self, field: Field) -> object:
        """The reply or message that holds this field. Raises Lacking if there is no fresh one."""

    async def poll(self) -> tuple[dict[str, float | None], bool | None]:
        await self.refresh()
        values: dict[str, float | None] = dict.fromkeys(self.names)
        reasons = {}
        for name in self.names:
            try:
                values[name] = possible(name, self.value(name))
            except Lacking as reason:
                reasons[name] = reason
        if all(f"{part}_w" in reasons for part in self.parts):
            advice = self.map.advice or "Compare the map with what the device sends."
            raise DeviceError(f"{reasons[f'{min(self.parts)}_w']}. {advice}")
        if self.map.serial:
            with contextlib.suppress(Lacking):
                self.serial = _printable(self._find(self.map.serial), 100) or None
        if self._memory:
            self._net(self._memory, values)
        return values, self.grid_present(values)

    def _net(self, memory: Memory, values: dict[str, float | None]) -> None:
        meter = self.serial or self.name
        if self._netting is None or self._netting[0] != meter:
            self._netting = meter, Netting(memory, meter)
        netting = self._netting[1]
        values["import_wh"], values["export_wh"] = netting.net(
            values.get("import_wh"), values.get("export_wh")
        )
        self.serials["grid"] = None if netting.began_wh is None else f"{meter} from {netting.began_wh:.0f} Wh"

    def value(self, name: str) -> float:
        reasons = []
        for terms in self._sums[name]:
            numbers = []
            for field in terms:
                try:
                    numbers.append(self._number(field))
                except Lacking as reason:
                    reasons.append(reason)
                    if not field.optional:
                        break
            else:
                if numbers:
                    return round(sum(numbers), 6) + 0.0
        raise reasons[0]

    def _number(self, field: Field) -> float:
        found = self._find(field)
        if isinstance(found, str) and _DECIMAL.fullmatch(found.strip()):
            found = float(found)
        if isinstance(found, bool) or not isinstance(found, int | float) or not abs(found) < 1e15:
            where = " ".join(filter(None, (self.map.place(field), ".".join(field.keys))))
            raise Lacking(f"{where} is {_printable(found, 40)!r}, which is not a plain number")
        return found * field.scale

    def _find(self, field: Field) -> object:
        found = self.document(field)
        for key in field.keys:
            if isinstance(found, list) and key.isdecimal():
                found = found[int(key)] if int(key) < len(found) else None
            else:
                found = found.get(key) if isinstance(found, dict) else None
        if found is None:
            raise Lacking(f"{self.map.place(field)} has no {'.'.join(field.keys) or 'value'}")
        return found


def _printable(found: object, most: int) -> str:
    text = "{...}" if isinstance(found, dict) else "[...]" if isinstance(found, list) else str(found)
    return "".join(filter(str.isprintable, text[:most])).strip()
