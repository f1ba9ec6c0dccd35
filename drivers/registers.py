"""Reads many points of one device in few requests.

Neighbouring points share a request, and a value always travels with its scale factor. When the device
refuses a range, the range is halved until the parts are accepted, and the parts are remembered. A point that
is refused on its own is missing, and is asked for again only now and then.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from drivers.errors import Refused
from drivers.link import Link, Pace
from drivers.mapfile import RegisterMap
from drivers.points import Point, Table, text

_POLLS_BETWEEN_RETRIES = 100

Numbers = dict[Point, float | None]


@dataclass(frozen=True)
class Registers:
    """One device's registers."""

    link: Link
    unit: int
    map: RegisterMap
    pace: Pace
    # Whether a value may be read apart from its scale factor when the device refuses the two together. That
    # can be wrong by a power of ten, so it will do for a look at a device but not for control.
    lenient: bool = False

    async def read(
        self, address: int, count: int, table: Table | None = None, unit: int | None = None
    ) -> list[int]:
        unit = self.unit if unit is None else unit
        return await self.link.read(unit, table or self.map.table, address, count, self.pace)

    async def read_if_there(
        self, address: int, count: int, table: Table | None = None, unit: int | None = None
    ) -> list[int] | None:
        """None when the device has no such registers, or when another unit than its own is absent."""
        try:
            return await self.read(address, count, table, unit)
        except Refused as refusal:
            if refusal.no_such_register or (refusal.no_such_unit and unit not in (None, self.unit)):
                return None
            raise

    async def write(self, address: int, words: Sequence[int]) -> None:
        await self.link.write(self.unit, address, words, self.pace, single=self.map.single_writes)

    async def numbers(self, *points: Point) -> list[float | None]:
        found = await Poller(self, points).poll()
        return [found[point] for point in points]

    async def number(self, point: Point) -> float | None:
        return (await self.numbers(point))[0]

    async def text(self, point: Point) -> str | None:
        if point.type != "text":
            number = await self.number(point)
            return None if number is None else f"{number:.0f}"
        return text(await self.read_if_there(point.address, point.size, point.table, point.unit) or [])


def _span(points: Sequence[Point]) -> range:
    factors = [point.scale_factor for point in points if point.scale_factor is not None]
    first = min([point.address for point in points] + factors)
    last = max([point.address + point.size - 1 for point in points] + factors)
    return range(first, last + 1)


@dataclass
class _Block:
    """The points that share one request."""

    points: list[Point]
    apart: bool = False
    rest_polls: int = 0

    def __post_init__(self) -> None:
        self.span = _span(self.points)


class Poller:
    """Reads one set of points again and again, and learns which requests the device takes."""

    def __init__(self, registers: Registers, points: Iterable[Point]) -> None:
        self._registers = registers
        self.points = list(dict.fromkeys(points))
        self._blocks: list[_Block] = []
        self._turn = 0
        self._distinct_words: set[int] = set()
        limits = registers.map
        for point in sorted(self.points, key=lambda p: (self._place(p), _span([p]).start)):
            last = self._blocks[-1] if self._blocks else None
            if (
                last
                and self._place(last.points[0]) == self._place(point)
                and _span([point]).start - last.span.stop <= limits.max_gap
                and len(_span([*last.points, point])) <= limits.max_registers
            ):
                self._blocks[-1] = _Block([*last.points, point])
            else:
                self._blocks.append(_Block([point], apart=len(_span([point])) > limits.max_registers))

    def _place(self, point: Point) -> tuple[int, Table]:
        unit = self._registers.unit if point.unit is None else point.unit
        return unit, point.table or self._registers.map.table

    @property
    def saw_only_ones(self) -> bool:
        """One signed value of all ones is -1, but a whole poll of them is a device that is restarting."""
        return self._distinct_words == {0xFFFF} and sum(len(block.points) for block in self._blocks) > 1

    async def poll(self) -> Numbers:
        self._distinct_words.clear()
        numbers: Numbers = {}
        index = 0
        while index < len(self._blocks):
            numbers.update(await self._poll_block(index))
            index += 1
        return numbers

    async def poll_in_turn(self) -> Numbers:
        """Only the points of the next request."""
        if not self._blocks:
            return {}
        self._turn = (self._turn + 1) % len(self._blocks)
        return await self._poll_block(self._turn)

    async def _poll_block(self, index: int) -> Numbers:
        while not (block := self._blocks[index]).rest_polls:
            if (found := await (self._read_apart if block.apart else self._read)(block)) is not None:
                return found
            self._blocks[index : index + 1] = _after_refusal(block, self._registers.lenient)
        block.rest_polls -= 1
        return dict.fromkeys(block.points)

    async def _read(self, block: _Block) -> Numbers | None:
        first, start = block.points[0], block.span.start
        words = await self._registers.read_if_there(start, len(block.span), first.table, first.unit)
        if words is None:
            return None
        self._distinct_words.update(words)
        return {
            point: point.number(
                words[point.address - start : point.address - start + point.size],
                0 if point.scale_factor is None else words[point.scale_factor - start],
                self._registers.map.word_order,
            )
            for point in block.points
        }

    async def _read_apart(self, block: _Block) -> Numbers | None:
        """When the two cannot share a request, the factor has to hold still before and after the value."""
        (point,) = block.points
        assert point.scale_factor is not None
        factor = point.scale_factor, 1
        before, words, after = [
            await self._registers.read_if_there(address, count, point.table, point.unit)
            for address, count in (factor, (point.address, point.size), factor)
        ]
        if before is None or words is None:
            return None
        order = self._registers.map.word_order
        return {point: point.number(words, before[0], order) if before == after else None}


def _after_refusal(block: _Block, lenient: bool) -> list[_Block]:
    if half := len(block.points) // 2:
        return [_Block(block.points[:half]), _Block(block.points[half:])]
    if lenient and block.points[0].scale_factor is not None and not block.apart:
        return [_Block(block.points, apart=True)]
    return [_Block(block.points, block.apart, rest_polls=_POLLS_BETWEEN_RETRIES)]
