"""Keeps a command from throwing PV away at the inverter's AC limit or at the home's feed-in limit.

PV beyond either limit can only go into the battery, so a range whose low edge is too high curtails it. While
that happens, nothing shows how much the roof could give. So at a limit the inverter gets its own mode back,
which stores all that it can, and the next offer is made from what that shows.

Offers keep 300 W clear of the limit.
"""

import math

from drivers.control import Values
from drivers.feed_in import FeedInLimit
from drivers.ranges import Offer, Span

_SUNLIT_W = 50.0
# An inverter sits a little under its limit. A new command leaves more room than that for the sun to rise.
_AT_LIMIT_W, _HEADROOM_W = 60.0, 300.0


class Clipping:
    """Knows the two limits, as the inverter tells or shows them, and narrows its offer to them."""

    def __init__(self) -> None:
        self._highest_output_w = 0.0
        self._feed_in = FeedInLimit()

    def ac_limit_w(self, values: Values) -> float | None:
        """Its rating, or what it has been seen to give if that is more."""
        rated_w = values.get("max_inverter_w")
        if rated_w and (output_w := values.get("inverter_w")) is not None:
            self._highest_output_w = max(self._highest_output_w, output_w)
        return rated_w and max(rated_w, self._highest_output_w)

    def narrow(
        self,
        offer: Offer,
        values: Values,
        grid_w: float | None,
        home_pv_w: float | None,
        in_force: Span | None,
        now_s: float,
    ) -> Offer:
        """`values` are the battery inverter's. The home's PV may include that of other inverters."""
        if (battery_w := values.get("battery_w")) is None:
            return offer
        # The battery power at which PV would begin to be cut.
        room_w = math.inf
        own_pv_w = values.get("pv_w") or 0
        ac_room_w = (self.ac_limit_w(values) or math.inf) - own_pv_w
        # A discharge gives way to PV within the AC limit, so that only counts once PV nearly fills it alone.
        if ac_room_w < _HEADROOM_W:
            room_w = ac_room_w
        # A surplus shows the sun on a roof that no device reports.
        if grid_w is not None and max(own_pv_w, home_pv_w or 0, -grid_w - battery_w) >= _SUNLIT_W:
            throttled = bool(values.get("throttled")) and ac_room_w - battery_w > _HEADROOM_W
            self._feed_in.observe(-grid_w, battery_w, home_pv_w, throttled, now_s)
            limits_w = [w for w in (self._feed_in.limit_w, values.get("export_limit_w")) if w is not None]
            room_w = min(room_w, battery_w + grid_w + min(limits_w, default=math.inf))
        if room_w - _HEADROOM_W >= (values.get("max_discharge_w") or math.inf):
            return offer
        most_w = float(math.floor(room_w - _HEADROOM_W))
        if in_force and battery_w < in_force.low_w + _HEADROOM_W:
            at_limit = room_w - battery_w < _AT_LIMIT_W
            most_w = -math.inf if at_limit else max(most_w, min(in_force.low_w, math.floor(room_w)))
        return offer.up_to(most_w)
