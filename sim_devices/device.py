"""What all simulated devices share: reads and writes, the count of writes, faults and restarts.

A kind of device supplies `registers` (what a read sees) and, if it can be written, `factory_settings`,
`check` and `act`. It touches the house only through `drive` and `limit`, where the faults apply.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import msgspec

from sim_devices.house import Command, House, Limits, State
from sim_devices.options import Faults, Options
from sim_devices.registers import DEVICE_FAILURE, ILLEGAL_ADDRESS, Refusal, Registers, require
from sim_devices.storage import TOLERANCE_WH

if TYPE_CHECKING:
    from sim_devices.inverters.curtailing import Curtailing

# A device has a past, and some formats use 0 for "no value".
LIFETIME_WH = 1_000_000.0
RESTART_ALL_ONES_S = 5.0
RESTART_S = 35.0
ALL_SETTINGS = range(0x10000)

_COUNTERS = ("import_wh", "export_wh", "charged_wh", "discharged_wh", "pv_wh")
_POWERS = ("grid_w", "battery_w", "pv_w", "load_w")


class Device:
    """One Modbus device in a house. A subclass that sets `kind` can be named in a bench file."""

    kind: ClassVar[str]
    protocol: ClassVar[str] = "modbus"
    feeds: ClassVar[str | None] = None  # "car" or "tank"
    default_unit: ClassVar[int] = 1
    takes: ClassVar[tuple[str, ...]] = ()  # the names of its options
    has_battery: ClassVar[bool] = False
    low_word_first: ClassVar[bool] = False
    functions: ClassVar[tuple[int, ...]] = (3, 6, 16)
    max_clients: ClassVar[int] = 64
    max_read: ClassVar[int] = 125
    drops_read_only_writes: ClassVar[bool] = False
    # Where the 32-bit settings start; half of one cannot be written.
    wide: Sequence[int] = ()
    # Settings that a restart puts back to the factory's values.
    volatile: Sequence[int] = ()

    def __init__(self, house: House, clock: Callable[[], float], unit: int, options: Options) -> None:
        self.house = house
        self.unit = unit
        self.options = options
        self.url = ""  # known once the bench listens
        self.faults = Faults()
        self.pv_share = 1.0  # of the house's PV
        self.writes: Counter[int] = Counter()  # accepted writes, by address
        self.write_requests = 0  # accepted ones, however many registers each holds
        self.reads = 0
        self.on_faults: Callable[[], None] = lambda: None
        self._clock = clock
        self._counter_offsets = dict.fromkeys(_COUNTERS, LIFETIME_WH)
        self._restarted_s = -math.inf
        self._expires_s = math.inf
        self._undo: tuple[float, Registers] | None = None
        self.settings = Registers(self.low_word_first)  # every register that can be written
        self.factory_settings(self.settings)
        self.curtailing = self.make_curtailing()
        if self.curtailing:
            self.curtailing.factory_settings(self.settings)

    # What a kind of device supplies

    @property
    def units(self) -> tuple[int, ...]:
        return (self.unit,)

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        raise NotImplementedError

    def factory_settings(self, settings: Registers) -> None:
        """Put in every writable register."""

    def make_curtailing(self) -> "Curtailing | None":
        """Its limit on AC output, if it has one."""
        return None

    def check(self, unit: int, proposed: Registers, written: range) -> None:
        """Raise `Refusal` if the device would not take these settings."""

    def act(self, written: range) -> None:
        """Make the battery follow `settings`."""

    def expire(self) -> None:
        """Show in `settings` that the revert timer has ended. The house has reverted by itself."""

    def before_step(self, step_s: float) -> None:
        """A stepped clock is about to jump this far, and no client can write meanwhile."""

    # What a link calls

    def read(self, unit: int, function: int, address: int, count: int) -> list[int]:
        self.catch_up()
        self.reads += 1
        wanted = range(address, address + count)
        self._fail_if_faulty(wanted)
        require(count <= self.max_read)
        registers = self.registers(unit, function, self.seen())
        require(all(at in registers for at in wanted), ILLEGAL_ADDRESS)
        if self.faults.all_ones or self.house.now < self._restarted_s + RESTART_ALL_ONES_S:
            return [0xFFFF] * count
        return [registers[at] for at in wanted]

    def write(self, unit: int, address: int, words: Sequence[int]) -> None:
        self.catch_up()
        written = range(address, address + len(words))
        self._fail_if_faulty(written)
        require(not any(at in written for at in self.faults.refused_writes), DEVICE_FAILURE)
        changes = {at: word for at, word in enumerate(words, address) if at in self.settings}
        require(len(changes) == len(words) or self.drops_read_only_writes, ILLEGAL_ADDRESS)
        require(all((at in written) == (at + 1 in written) for at in self.wide), ILLEGAL_ADDRESS)
        proposed = self.settings.clone()
        proposed.update(changes)
        self.check(unit, proposed, written)
        if self.curtailing:
            self.curtailing.check(proposed)
        self.writes.update(changes.keys())
        self.write_requests += 1
        if self.faults.undo_after_s and self._undo is None:
            self._undo = self.house.now + self.faults.undo_after_s, self.settings
        self.settings = proposed
        limit_at = self.curtailing.addresses if self.curtailing else ()
        if self.curtailing and any(at in limit_at for at in written):
            self.curtailing.act(written)
        if not all(at in limit_at for at in written):
            self.act(written)

    @property
    def modbus_unit(self) -> int | None:
        return self.unit if self.protocol == "modbus" else None

    @property
    def silent(self) -> bool:
        restarting = RESTART_ALL_ONES_S <= self._clock() - self._restarted_s < RESTART_S
        return self.faults.silent or self.faults.offline or restarting

    # What a test or the operator calls

    def set_faults(self, /, **changes: Any) -> None:
        """Switch the named faults and leave the others as they are."""
        self.catch_up()
        self.faults = msgspec.convert(msgspec.structs.asdict(self.faults) | changes, Faults)
        self.on_faults()

    def preset(self, words: Mapping[int, int]) -> None:
        """Change settings as the owner or another tool would. This counts as no write."""
        if unknown := words.keys() - self.settings.keys():
            raise ValueError(f"{self.kind} has no setting at address {min(unknown)}; use a writable register")
        self.catch_up()
        proposed = self.settings.clone()
        proposed.update(words)
        try:
            self.check(self.unit, proposed, range(0))
        except Refusal:
            raise ValueError(f"a {self.kind} would refuse these settings; check their values") from None
        self.settings = proposed
        self.act(ALL_SETTINGS)
        if self.curtailing and any(at in self.curtailing.addresses for at in words):
            self.curtailing.act(ALL_SETTINGS)

    def restart(self) -> None:
        """Answer all ones, fall silent, and come back with counters at zero and volatile settings lost."""
        self.reset_counters()
        self.reset_settings()
        self._restarted_s = self.house.now

    def reset_counters(self) -> None:
        self.catch_up()
        self._counter_offsets = {name: -getattr(self.house, name) for name in _COUNTERS}

    def reset_settings(self) -> None:
        factory = Registers(self.low_word_first)
        self.factory_settings(factory)
        self.preset({address: factory[address] for address in self.volatile})

    def catch_up(self) -> None:
        """Bring the house and the settings to the clock's time."""
        now = self._clock()
        if self._undo and self._undo[0] <= now:
            self.house.advance(self._undo[0])
            self.settings, self._undo = self._undo[1], None
            self.act(ALL_SETTINGS)
        self.house.advance(now)
        if self._expires_s <= now:
            self._expires_s = math.inf
            self.expire()
        if self.curtailing:
            self.curtailing.catch_up()

    # What a kind of device uses

    def drive(self, command: Command | None, for_s: float = math.inf, then: Command | None = None) -> None:
        faults = self.faults
        if not self.pv_share:
            command, then = command and command.without_pv(), then and then.without_pv()
        if faults.dead_timer:
            for_s = math.inf
        if faults.watchdog_s and command is not None:
            for_s = min(for_s, faults.watchdog_s)
        self._expires_s = self.house.now + for_s
        if faults.ignore_commands:
            command = then = None
        if self._undo and self._undo[0] < self._expires_s:  # on time, even if only a meter is read meanwhile
            for_s, then = self._undo[0] - self.house.now, None
        self.house.command(command, for_s, then, 0.0 if command is None else faults.command_delay_s)

    def limit(self, limits: Limits) -> None:
        if not self.faults.ignore_commands:
            self.house.set_limits(limits)

    def timer_s(self, timeout_s: float, restarted: bool) -> float:
        """How long a command lasts when only some writes restart a running timer."""
        running = self.timer_left_s and timeout_s < math.inf and not restarted
        return self.timer_left_s if running else timeout_s

    @property
    def timer_left_s(self) -> float:
        return self._expires_s - self.house.now if self._expires_s < math.inf else 0.0

    @property
    def serial(self) -> str:
        return f"SIM{self.unit:07}"

    @property
    def rated_w(self) -> float:
        """The AC limit. A house without one gets a rating that PV and battery together cannot pass."""
        house = self.house
        if self.has_battery and house.inverter_w < math.inf:
            return house.inverter_w
        pv_w = house.pv_peak_w * self.pv_share
        most_w = max(pv_w + house.discharge_max_w, house.charge_max_w) if self.has_battery else pv_w
        return 100.0 * max(math.ceil(most_w / 100), 1)

    @property
    def meter_online(self) -> bool:
        """Whether an inverter hears from its own meter, which is on the grid's side of the backup switch."""
        return not self.faults.meter_lost and (
            not self.house.power_cut or self.options.backup_meter == "live"
        )

    def run_down(self, seen: State) -> bool:
        """The battery has reached its floor, and neither sun nor grid is charging it."""
        empty = self.house.stored_wh <= self.house.storage.floor_wh + TOLERANCE_WH
        return bool(self.house.capacity_wh) and empty and not seen.sun_w and seen.battery_w >= 0

    def string_volts(self, seen: State) -> float:
        """Lit panels have a voltage even when no power is taken from them."""
        return 0.0 if seen.sun_w <= 0 else 450.0 if seen.pv_w < seen.sun_w else 380.0

    def share_wh(self, address: int, per_cent: int) -> float:
        """A setting that holds a state of charge, in units of 1/`per_cent` %, as energy."""
        return self.settings[address] / per_cent / 100 * self.house.capacity_wh

    def percent(self, seen: State) -> float:
        return 100 * seen.stored_wh / self.house.capacity_wh if self.house.capacity_wh else 0.0

    @property
    def sees_backup(self) -> bool:
        """Whether it measures the voltage on the house's side of the backup switch."""
        return self.options.backup_meter == "live"

    def volts(self, seen: State) -> float:
        dead = seen.dark or (seen.power_cut and not self.sees_backup)
        return 0.0 if dead or self.faults.asleep else 230.0

    def hertz(self, seen: State) -> float:
        if not self.volts(seen):
            return 0.0
        return self.house.spec.backup.hertz if seen.power_cut else 50.0

    def _fail_if_faulty(self, addresses: range) -> None:
        if self.faults.exception:
            raise Refusal(self.faults.exception)
        require(not any(at in addresses for at in self.faults.missing_registers), ILLEGAL_ADDRESS)

    def seen(self) -> State:
        """The house as this device measures it."""
        return self.measured(self.faults.lag_s)

    def measured(self, ago_s: float) -> State:
        true = self.house.state(ago_s)
        seen = {name: getattr(true, name) for name in _POWERS}
        seen |= {name: max(getattr(true, name) + wh, 0.0) for name, wh in self._counter_offsets.items()}
        seen["load_w"] += true.car_w + true.heater_w + true.diverter_w - true.second_w
        if step_wh := self.house.storage.share_wh(self.house.battery.percent_step):
            seen["stored_wh"] = min((true.stored_wh + TOLERANCE_WH) // step_wh * step_wh, true.stored_wh)
        seen["pv_w"] *= self.pv_share
        seen["sun_w"] = true.sun_w * self.pv_share
        seen["pv_wh"] -= (1 - self.pv_share) * min(true.pv_wh, seen["pv_wh"])
        if self.options.reversed:
            seen |= {"grid_w": -true.grid_w, "import_wh": seen["export_wh"], "export_wh": seen["import_wh"]}
        if self.faults.meter_lost and self.has_battery:
            seen["grid_w"] = 0.0
        if self.faults.asleep:
            seen |= dict.fromkeys(_POWERS, 0.0)
        if self.faults.counter_dip:
            seen |= {name: 0.9 * seen[name] for name in _COUNTERS}
        return msgspec.structs.replace(true, **seen)
