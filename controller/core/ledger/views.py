"""What homes tell each other in the open while settling, and how two such messages become one.

Nothing here says anything about a single home's energy.
"""

import math
from datetime import date
from typing import Annotated, TypeVar

import msgspec

from controller.core.ledger.records import Draft, Frame, Outcome, Sheet
from controller.core.ledger.split import bits, known, mask
from controller.core.ledger.terms import LEARN_DAYS, digest
from controller.core.protocol.circle import Nonsense

T = TypeVar("T")
MAX_MEMBERS = 4096
_VARIANTS = 3  # of terms or prices for one day; those with the least support are dropped


class Agenda(msgspec.Struct, frozen=True, array_like=True):
    """The days that some home wants settled, and the convener's calendar."""

    today: date
    today_s: int
    """How much of it has passed."""
    slot: int
    slot_s: int
    days: Annotated[list[date], msgspec.Meta(max_length=2 * LEARN_DAYS)]
    date_is_sure: bool
    """Whether any home trusts its clock. A day settled ahead of its time could never be recorded."""

    def joined(self, other: "Agenda") -> "Agenda":
        days = sorted({*self.days, *other.days})[-2 * LEARN_DAYS :]
        return msgspec.structs.replace(self, days=days, date_is_sure=self.date_is_sure or other.date_is_sure)


class Camp(msgspec.Struct, frozen=True, array_like=True):
    """The members present whose street files agree on a day."""

    frame: Frame
    voters: bytes
    ready: bytes
    """Those who have finished measuring the day."""
    overdue: bytes
    """Those by whose own clock the wait for missing members is over."""
    draft: Draft | None
    sheets: list[tuple[int, Sheet]]
    """Each with the number of homes that hold it."""
    plans: list[tuple[int, float]]
    """Per slot, the number of homes in the largest plan and its internal price; for the price rule only."""

    def joined(self, other: "Camp") -> "Camp":
        drafts = [draft for draft in (self.draft, other.draft) if draft]
        sheets: dict[bytes, tuple[int, Sheet]] = {}
        for homes, sheet in (*self.sheets, *other.sheets):
            name = digest(sheet)
            sheets[name] = (homes + sheets.get(name, (0, sheet))[0], sheet)
        plans = self.plans or other.plans
        if len(self.plans) == len(other.plans):
            plans = list(map(max, self.plans, other.plans))
        return Camp(
            self.frame,
            mask(bits(self.voters) | bits(other.voters)),
            mask(bits(self.ready) | bits(other.ready)),
            mask(bits(self.overdue) | bits(other.overdue)),
            max(drafts, key=_progress, default=None),
            sorted(sheets.values(), key=lambda entry: (-known(entry[1]), -entry[0]))[:_VARIANTS],
            plans,
        )

    def is_majority(self, members: bytes) -> bool:
        return 2 * bits(members).bit_count() > self.frame.members


def _progress(draft: Draft) -> tuple[int, int]:
    return known(draft.sheet), bits(draft.outcome.counted).bit_count()


class View(msgspec.Struct, frozen=True, array_like=True):
    """How far one day has come among the homes present."""

    final: Outcome | None = None
    promised: Annotated[int, msgspec.Meta(ge=0, le=2**62)] = 0
    accepted: tuple[int, Outcome] | None = None
    camps: list[Camp] = []

    def joined(self, other: "View") -> "View":
        if final := self.final or other.final:
            return View(final)
        camps: dict[Frame, Camp] = {}
        for camp in (*self.camps, *other.camps):
            camps[camp.frame] = camps[camp.frame].joined(camp) if camp.frame in camps else camp
        accepted = [entry for entry in (self.accepted, other.accepted) if entry]
        return View(
            None,
            max(self.promised, other.promised),
            max(accepted, key=lambda entry: entry[0], default=None),
            sorted(camps.values(), key=lambda camp: -bits(camp.voters).bit_count())[:_VARIANTS],
        )


def decode(message: bytes, shape: type[T]) -> T:
    try:
        return msgspec.msgpack.decode(message, type=shape)
    except (msgspec.DecodeError, RecursionError, UnicodeDecodeError) as error:
        raise Nonsense(f"a settlement message that cannot be read: {error}") from None


def check(view: View) -> None:
    """Refuse what would break the arithmetic, whoever sent it."""
    outcomes = [view.final, view.accepted[1] if view.accepted else None]
    sound = view.accepted is None or 0 <= view.accepted[0] <= view.promised
    for camp in view.camps:
        sheets = [sheet for _, sheet in camp.sheets] + ([camp.draft.sheet] if camp.draft else [])
        lengths = {
            len(part) for sheet in sheets for part in (sheet.buy, sheet.sell, sheet.internal or sheet.buy)
        }
        lengths |= {len(camp.plans)} if camp.plans else set()
        sound &= all(0 < homes <= MAX_MEMBERS for homes, _ in camp.sheets) and all(map(_is_sound, sheets))
        sound &= all(math.isfinite(price) for _, price in camp.plans)
        if camp.draft:
            outcomes.append(camp.draft.outcome)
            lengths.add(len(camp.draft.grid_wh))
            sound &= camp.draft.outcome.frame == camp.frame and all(
                abs(wh) < 2**53 for wh in camp.draft.grid_wh
            )
        sound &= len(lengths) == 1 and 0 not in lengths and _fits(camp.voters, camp.frame)
    for outcome in filter(None, outcomes):
        sound &= _fits(outcome.counted, outcome.frame) and 0 <= outcome.estimated_homes <= MAX_MEMBERS
        sound &= max(abs(outcome.energy_cents), abs(outcome.claims_cents)) < 2**53
    if not sound:
        raise Nonsense("a settlement message that no honest member would send")


def _fits(members: bytes, frame: Frame) -> bool:
    return (
        0 < bits(members).bit_length() <= frame.members <= MAX_MEMBERS and 0 <= frame.standing_cents < 2**53
    )


def _is_sound(sheet: Sheet) -> bool:
    return not any(abs(price) > 1e9 for price in (*sheet.buy, *sheet.sell)) and [
        math.isnan(price) for price in sheet.buy
    ] == [math.isnan(price) for price in sheet.sell]
