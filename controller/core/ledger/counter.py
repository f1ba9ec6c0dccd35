"""The energy that passed one way through one device between two readings.

The device's counter decides how much; its power decides when, within the counter's resolution, and stands in
while the counter is missing. A counter is believed only along a *track*: from a known value, by a step that
could have happened. Any other value starts a new track and books nothing. The old track is kept for a day, so
a reset or a wrap carries on from the new value, and a dip or a zero from the old one.
"""

from controller.core.ledger.records import Channel, Track

_UNSEEN_KW = 30.0  # a home's connection at full load
_JITTER_KWH = 0.15
_STILL_KWH = 0.25  # how far power may run ahead of a counter that updates lazily
_LEAP_KWH = 10.0
_DOUBTS = 2
_TRACK_KEPT_S = 86400.0
_STEPS_KWH = (0.1, 0.01, 0.0)


def is_lost(channel: Channel, counter_kwh: float | None) -> bool:
    """Whether a counter that the device used to have is missing or too low now."""
    return bool(channel.tracks) and (counter_kwh or 0.0) < channel.tracks[0].kwh - _JITTER_KWH


def is_sound(channel: Channel, counter_kwh: float | None) -> bool:
    """Whether there is a counter, and nothing so far says that it is stuck or was reset."""
    return counter_kwh is not None and not (channel.doubts or is_lost(channel, counter_kwh))


def position_kwh(channel: Channel) -> float | None:
    """Where the counter would stand if it showed all that has been booked."""
    return channel.tracks[0].kwh + channel.tracks[0].ahead_kwh if channel.tracks else None


def restart(channel: Channel, counter_kwh: float | None, booked_kwh: float = 0.0) -> None:
    """Go on from this value. `booked_kwh` of what it has yet to show has been booked already."""
    channel.tracks = [] if counter_kwh is None else [Track(counter_kwh, booked_kwh)]
    channel.doubts, channel.doubted_kwh = 0, 0.0


def passed_kwh(before_kwh: float | None, after_kwh: float | None) -> float | None:
    """Between two values of one counter; None if it has gone back."""
    if before_kwh is None or after_kwh is None or after_kwh < before_kwh - _STILL_KWH - _JITTER_KWH:
        return None
    return max(after_kwh - before_kwh, 0.0)


def show(channel: Channel, stored: bool) -> None:
    """Raise the total in the status as far as a restart would find it: by the counter, or as it is `stored`."""
    if channel.total_kwh is None:
        return
    if stored and (channel.doubts or not channel.tracks or channel.tracks[0].ahead_kwh > _STILL_KWH):
        safe_kwh = channel.total_kwh
    elif channel.tracks and (channel.tracks[0].kwh or stored):
        safe_kwh = channel.total_kwh - max(channel.tracks[0].ahead_kwh, 0.0)
    else:
        safe_kwh = channel.total_kwh if channel.shown_kwh is None else 0.0
    channel.shown_kwh = max(channel.shown_kwh or 0.0, round(safe_kwh, 4))


def advance(
    channel: Channel, counter_kwh: float | None, power_kw: float | None, seconds: float, watched: bool
) -> tuple[float, bool]:
    """The energy to book, and whether anything measured it.

    `power_kw` is the mean over the interval, if known. `watched` says that fresh readings came too close
    together for much to have passed between them.
    """
    hours = seconds / 3600
    power_kwh = (power_kw or 0.0) * hours
    if counter_kwh is None and not channel.tracks:
        return power_kwh, power_kw is not None
    unseen_kwh = (_UNSEEN_KW + 3 * max(power_kw or 0.0, channel.power_kw or 0.0)) * hours
    for track in channel.tracks:
        track.room_kwh += 0.25 * power_kwh if watched and power_kw is not None else unseen_kwh
        track.unused_s += seconds
    chosen = _choose(channel, counter_kwh, power_kwh, _JITTER_KWH + unseen_kwh)
    if chosen is None or counter_kwh is None:
        booked_kwh = power_kwh
    elif counter_kwh <= chosen.kwh:
        booked_kwh = _while_still(channel, chosen, power_kwh)
    else:
        booked_kwh = _step(channel, chosen, counter_kwh, None if power_kw is None else power_kwh)
    for track in channel.tracks:
        track.ahead_kwh += booked_kwh
    if chosen is None and counter_kwh is not None and (counter_kwh or not channel.tracks):
        kept = sorted(channel.tracks, key=lambda track: not track.confirmed)[:2]
        channel.tracks = [_new_track(counter_kwh, kept), *kept]
    return booked_kwh, chosen is not None or power_kw is not None


def _new_track(counter_kwh: float, older: list[Track]) -> Track:
    """A modest leap is real energy if the counter goes on from there: more time passed than the clock says."""
    leap_kwh = counter_kwh - older[0].kwh - older[0].ahead_kwh if older and older[0].kwh else 0.0
    return Track(counter_kwh, -leap_kwh, leap_kwh) if 0 < leap_kwh <= _LEAP_KWH else Track(counter_kwh)


def _choose(channel: Channel, counter_kwh: float | None, power_kwh: float, slack_kwh: float) -> Track | None:
    """The track that explains this value best, if any does; it moves to the front."""
    if counter_kwh is None:
        return None
    best, best_miss_kwh = None, float("inf")
    for track in channel.tracks:
        step_kwh = counter_kwh - track.kwh
        beyond_kwh = step_kwh - track.ahead_kwh
        reach_kwh = track.room_kwh + slack_kwh
        stands = -_JITTER_KWH <= step_kwh <= 0
        fits = stands or (step_kwh > 0 and -reach_kwh <= beyond_kwh <= reach_kwh + power_kwh)
        miss_kwh = abs(beyond_kwh - power_kwh) if step_kwh else 0.0
        if fits and miss_kwh < best_miss_kwh:
            best, best_miss_kwh = track, miss_kwh
    if best is not None:
        best.confirmed, best.unused_s = True, 0.0
        if len(channel.tracks) > 1:
            others = [t for t in channel.tracks if t is not best and t.unused_s < _TRACK_KEPT_S]
            channel.tracks = [best, *others]
    return best


def _while_still(channel: Channel, track: Track, power_kwh: float) -> float:
    """Power that a standing counter contradicts is held back until it has lasted: then the counter is stuck."""
    if not power_kwh or track.ahead_kwh + power_kwh <= _STILL_KWH:
        channel.doubts, channel.doubted_kwh = 0, 0.0
        return power_kwh
    channel.doubts = min(channel.doubts + 1, _DOUBTS + 1)
    channel.doubted_kwh += power_kwh
    if channel.doubts <= _DOUBTS:
        return 0.0
    booked_kwh, channel.doubted_kwh = channel.doubted_kwh, 0.0
    return booked_kwh


def _step(channel: Channel, track: Track, counter_kwh: float, power_kwh: float | None) -> float:
    step_kwh = counter_kwh - track.kwh
    noise_kwh = 1e-6 + 2e-7 * counter_kwh  # some counters are 32-bit floats
    while channel.step_kwh and noise_kwh < step_kwh % channel.step_kwh < channel.step_kwh - noise_kwh:
        channel.step_kwh = _STEPS_KWH[_STEPS_KWH.index(channel.step_kwh) + 1]
    owed_kwh = step_kwh - track.ahead_kwh
    booked_kwh = owed_kwh
    if power_kwh is not None:
        booked_kwh = min(max(power_kwh, owed_kwh - channel.step_kwh), owed_kwh + channel.step_kwh)
    track.kwh, track.ahead_kwh, track.room_kwh = counter_kwh, -owed_kwh, 0.0
    channel.doubts, channel.doubted_kwh = 0, 0.0
    return max(booked_kwh, 0.0)
