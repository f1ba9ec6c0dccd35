"""How a simulated device is built (`Options`) and how it misbehaves (`Faults`)."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

Word = Annotated[int, Meta(ge=0, le=0xFFFF)]
Unit = Annotated[int, Meta(ge=0, le=255)]
Seconds = Annotated[float, Meta(ge=0, le=86_400)]
Quirk = Literal[
    "p30", "no-meter", "reads-back-six", "boost", "sensor", "watts", "relative", "one-period",
    "late-default", "waits-for-start", "trigger-only", "fixed-settings", "reboots-on-measurands",
]  # fmt: skip


class Options(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Each kind of device lists the options that it takes; config/keys/bench.toml explains them."""

    reversed: bool = False
    floats: bool = False
    phases: Literal[1, 3] = 3
    base_address: Annotated[int, Meta(ge=0, le=60_000)] = 40_000
    unknown_models: Annotated[int, Meta(ge=0, le=20)] = 0
    percent_only: bool = False
    timer: Literal["write", "message", "none"] = "write"
    vebus_unit: Unit = 227
    old_firmware: bool = False
    family: Literal["single-phase", "low-voltage", "high-voltage"] = "low-voltage"
    ac_limit_w: Annotated[float, Meta(gt=0, le=1e8)] | None = None
    type_code: Word | None = None
    clamp: bool = True
    storage_limits: bool = False
    forced_pv: Literal["cut", "runs"] = "cut"
    over_limit: Literal["refuse", "clamp"] = "refuse"
    sleeps_when_empty: bool = False
    backup_meter: Literal["off", "live"] = "off"
    grid_switch: bool = True
    restarted_by: Literal["either", "timeout", "mode"] = "either"
    limits_lapse: bool = False
    second_block: Literal["none", "battery", "repeat"] = "none"
    override_s: Seconds | None = None
    dvcc: bool = True
    hybrid: Literal["no", "ac-setpoint", "battery-setpoint"] = "no"
    grid_setting: Literal["binds", "ignored"] = "binds"
    login_needed: bool = False
    percent_of: Literal["window", "capacity"] = "window"
    charge_pv: Literal["all", "surplus"] = "all"
    pv_limit: Literal["sunspec", "sma", "none"] = "sunspec"
    remote_mode: bool = False
    high_word_first: bool = False
    capture: str | None = None
    gaps: Literal["zero", "refuse"] = "zero"
    max_amps: Annotated[float, Meta(ge=6, le=80)] = 16.0
    safe_amps: Annotated[float, Meta(ge=0, le=80)] = 16.0
    valid_s: Annotated[float, Meta(ge=1, le=65_000)] = 60.0
    redial_s: Annotated[float, Meta(ge=0)] = 0.0
    password: str | None = None
    quirks: tuple[Quirk, ...] = ()
    max_clients: Annotated[int, Meta(ge=1, le=64)] | None = None


class Faults(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """All off by default. `late_s` and `warm_up_s` are real time; the other times are on the house's clock."""

    # The link
    silent: bool = False
    offline: bool = False
    single_client: bool = False
    late_s: Annotated[float, Meta(ge=0, le=600)] = 0.0
    warm_up_s: Annotated[float, Meta(ge=0, le=600)] = 0.0
    wrong_transaction_id: bool = False
    unanswered_writes: bool = False
    exception: Annotated[int, Meta(ge=0, le=255)] = 0
    missing_registers: tuple[Word, ...] = ()
    # The readings
    lag_s: Annotated[float, Meta(ge=0, le=600)] = 0.0
    changing_scale_factors: bool = False
    all_ones: bool = False
    asleep: bool = False
    counter_dip: bool = False
    meter_lost: bool = False
    garbled: bool = False
    # The commands
    refused_writes: tuple[Word, ...] = ()
    ignore_commands: bool = False
    command_delay_s: Seconds = 0.0
    undo_after_s: Seconds = 0.0
    watchdog_s: Seconds = 0.0
    dead_timer: bool = False
