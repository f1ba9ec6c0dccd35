"""The owner's say over the battery. Every override expires."""

from typing import Annotated, Literal

import msgspec

Kind = Literal["pause", "hold", "charge", "discharge", "reserve", "observe"]
MAX_MINUTES = 30 * 24 * 60


class Request(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """An override as the owner asks for it. `clear` ends all of them."""

    kind: Kind | Literal["clear"]
    minutes: Annotated[float, msgspec.Meta(gt=0, le=MAX_MINUTES)] = 60
    power_kw: Annotated[float, msgspec.Meta(gt=0, le=1000)] | None = None
    """For `charge` and `discharge`; the battery's full power when left out."""
    reserve_percent: Annotated[float, msgspec.Meta(ge=0, le=100)] | None = None

    def __post_init__(self) -> None:
        if (self.kind == "reserve") != (self.reserve_percent is not None):
            raise ValueError("give reserve_percent with the kind `reserve`, and with no other")
        if self.power_kw is not None and self.kind not in ("charge", "discharge"):
            raise ValueError("power_kw goes only with `charge` and `discharge`")


class Override(msgspec.Struct, frozen=True):
    """A request that was accepted, with the time at which it ends."""

    kind: Kind
    until_s: float
    power_kw: float | None = None
    reserve_percent: float | None = None


class Overrides(msgspec.Struct, frozen=True):
    """A storm reserve can stand beside one other override; anything else replaces what was there."""

    action: Override | None = None
    reserve: Override | None = None

    def after(self, request: Request, unix_s: float) -> "Overrides":
        if request.kind == "clear":
            return Overrides()
        new = Override(request.kind, unix_s + 60 * request.minutes, request.power_kw, request.reserve_percent)
        return Overrides(self.action, new) if new.kind == "reserve" else Overrides(new, self.reserve)

    def set_back(self, seconds: float) -> "Overrides":
        """After the clock has gone back: an action must not last longer than asked. A reserve may."""
        action = self.action
        return Overrides(
            action and msgspec.structs.replace(action, until_s=action.until_s - seconds), self.reserve
        )

    def at(self, unix_s: float) -> "Overrides":
        """Those that have not expired."""
        if self.action is None and self.reserve is None:
            return self
        return Overrides(*(o if o and unix_s < o.until_s else None for o in (self.action, self.reserve)))
