"""Ranges of battery power, within which an inverter evens out its own meter. Power > 0 is discharge."""

from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple


class Span(NamedTuple):
    """A range of battery power. An open edge is infinite, and a single point is a setpoint."""

    low_w: float
    high_w: float

    @property
    def is_point(self) -> bool:
        return self.low_w == self.high_w

    def clamp(self, battery_w: float) -> float:
        return min(max(battery_w, self.low_w), self.high_w)


OWN_MODE = Span(-inf, inf)
NO_CHARGE = Span(0, inf)
NO_DISCHARGE = Span(-inf, 0)


@dataclass(frozen=True)
class Offer:
    """The ranges that an inverter can run just now: without losing PV, and lapsing or with the owner's consent."""

    setpoints_w: Span | None = OWN_MODE  # the lowest and the highest single power
    windows: bool = False  # any range at all
    caps: bool = False  # any range that includes zero
    no_charge: bool = False
    no_discharge: bool = False
    darkens: bool = False  # withholding discharge leaves the house dark in a power cut

    def includes(self, span: Span) -> bool:
        if span.is_point and self.setpoints_w and self.setpoints_w.clamp(span.low_w) == span.low_w:
            return True
        return (
            self.windows
            or (self.caps and span.clamp(0) == 0)
            or (self.no_charge and span == NO_CHARGE)
            or (self.no_discharge and span == NO_DISCHARGE)
        )

    def up_to(self, most_w: float) -> "Offer":
        """Without the ranges whose low edge may lie above this power."""
        setpoints_w = self.setpoints_w
        if setpoints_w and setpoints_w.low_w <= most_w > -inf:
            setpoints_w = Span(setpoints_w.low_w, min(setpoints_w.high_w, most_w))
        else:
            setpoints_w = None
        return replace(
            self,
            setpoints_w=setpoints_w,
            windows=False,
            caps=most_w >= 0 and (self.caps or self.windows),
            no_charge=most_w >= 0 and self.includes(NO_CHARGE),
            no_discharge=self.includes(NO_DISCHARGE),
        )


NOTHING = Offer(setpoints_w=None)
