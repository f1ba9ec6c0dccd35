"""The owner's say over the battery and the car. Every override expires."""

from typing import Annotated, Literal, get_args

import msgspec

Kind = Literal["pause", "hold", "charge", "discharge", "reserve", "observe"]
CarKind = Literal["car_now", "car_skip", "car_need"]
"""Charge at once; leave out the next need; or `kwh` within `minutes`. Each ends when the car leaves."""
CAR_KINDS: tuple[CarKind, ...] = get_args(CarKind)
MAX_MINUTES = 30 * 24 * 60


class Request(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """An override as the owner asks for it. `clear` ends all of them."""

    kind: Kind | CarKind | Literal["clear"]
    minutes: Annotated[float, msgspec.Meta(gt=0, le=MAX_MINUTES)] = 60
    power_kw: Annotated[float, msgspec.Meta(gt=0, le=1000)] | None = None
    """For `charge` and `discharge`; the battery's full power when left out."""
    reserve_percent: Annotated[float, msgspec.Meta(ge=0, le=100)] | None = None
    kwh: Annotated[float, msgspec.Meta(ge=0, le=1000)] | None = None

    def __post_init__(self) -> None:
        if (self.kind == "reserve") != (self.reserve_percent is not None):
            raise ValueError("give reserve_percent with the kind `reserve`, and with no other")
        if self.power_kw is not None and self.kind not in ("charge", "discharge"):
            raise ValueError("power_kw goes only with `charge` and `discharge`")
        if (self.kind == "car_need") != (self.kwh is not None):
            raise ValueError("give kwh with the kind `car_need`, and with no other")


class Override(msgspec.Struct, frozen=True):
    """A request that was accepted, with the time at which it ends."""

    kind: Kind | CarKind
    until_s: float
    power_kw: float | None = None
    reserve_percent: float | None = None
    kwh: float | None = None


class Overrides(msgspec.Struct, frozen=True):
    """A storm reserve and a wish for the car stand beside one other override; each replaces its like."""

    action: Override | None = None
    reserve: Override | None = None
    car: Override | None = None

    def after(self, request: Request, unix_s: float) -> "Overrides":
        if request.kind == "clear":
            return Overrides()
        until_s = unix_s + 60 * request.minutes
        new = Override(request.kind, until_s, request.power_kw, request.reserve_percent, request.kwh)
        place = "car" if new.kind in CAR_KINDS else "reserve" if new.kind == "reserve" else "action"
        return msgspec.structs.replace(self, **{place: new})

    def set_back(self, seconds: float) -> "Overrides":
        """After the clock has gone back: an action must not last longer than asked. A reserve may."""
        action, car = (
            o and msgspec.structs.replace(o, until_s=o.until_s - seconds) for o in (self.action, self.car)
        )
        return Overrides(action, self.reserve, car)

    def at(self, unix_s: float) -> "Overrides":
        """Those that have not expired."""
        if self.action is None and self.reserve is None and self.car is None:
            return self
        return Overrides(
            *(o if o and unix_s < o.until_s else None for o in (self.action, self.reserve, self.car))
        )
