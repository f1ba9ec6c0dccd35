"""What a charger's readings tell of the car: its phases, its least current, and whether it sleeps or is full."""

from drivers.appliance import Surroundings
from drivers.appliance_config import ChargerConfig
from drivers.chargers.box import BoxState

_TAKING_W, _PHASE_AMPS = 200.0, 2.0
_START_S, _SAME_STAY_S = 30.0, 1800.0
_PAUSE_S = 120.0  # a car may stop for a minute to start its cooling
_WAKINGS, _WAKE_EVERY_S = 6, 60.0
_SURE_AMPS = 13.0  # at which every car charges


class Car:
    """Follows one stay at a time. The phases are kept for the next, which is most likely the same car's."""

    def __init__(self, config: ChargerConfig, around: Surroundings) -> None:
        self.phases: int = config.phases
        self.session_wh: float | None = None
        self._config, self._around = config, around
        self._counter_wh: float | None = None
        self._seen_s: float | None = None
        self._begin()

    def _begin(self) -> None:
        self.least_amps, self.full, self.taking = self._config.min_amps, False, False
        self._has_taken = False  # since the offer began
        self._idle_s: float | None = None
        self._wakings = 0

    def see(self, state: BoxState, offered_amps: float, most_amps: float) -> None:
        self._count(state)
        if not state.plugged:
            self._begin()
            return
        self.phases = sum(amps > _PHASE_AMPS for amps in state.phase_amps) or self.phases
        self.taking = state.charging and (state.power_w is None or state.power_w > _TAKING_W)
        if self.taking:
            self.full, self._has_taken, self._idle_s, self._wakings = False, True, None, 0
        elif not offered_amps:
            self._has_taken, self._idle_s = False, None
        elif self._idle_s is None:
            self._idle_s = self._around.clock()
        elif self._idle_for(_PAUSE_S) if self._has_taken else self._wakings and self._idle_for(_WAKE_EVERY_S):
            if max(offered_amps, self.least_amps) < (sure_amps := min(_SURE_AMPS, most_amps)):
                self.least_amps, self._idle_s = sure_amps, self._around.clock()
            else:
                self.full |= self._has_taken or self._wakings >= _WAKINGS

    @property
    def needs_waking(self) -> bool:
        waited = self._idle_for(_WAKE_EVERY_S if self._wakings else _START_S)
        return waited and not (self._has_taken or self.full) and self._wakings < _WAKINGS

    def woken(self) -> None:
        self._wakings, self._idle_s = self._wakings + 1, self._around.clock()

    def _idle_for(self, seconds: float) -> bool:
        return self._idle_s is not None and self._around.since_s(self._idle_s) >= seconds

    def _count(self, state: BoxState) -> None:
        """After a start or a long gap it may be another car: the count is first unknown, and then begins anew."""
        unseen_s, self._seen_s = self._around.since_s(self._seen_s), self._around.clock()
        if not state.plugged or unseen_s > _SAME_STAY_S + self._around.revert_s:
            self.session_wh = None
        elif state.energy_wh is not None:
            gained_wh = state.energy_wh - (self._counter_wh or state.energy_wh)
            self.session_wh = (self.session_wh or 0.0) + max(gained_wh, 0.0)
        self._counter_wh = state.energy_wh or self._counter_wh
