"""The steps of setting a home up, and what is shown of them: the keys of `coopgrid setup --json`."""

from typing import Annotated, Literal

import msgspec

from controller.panel.street import Fields, Reading, Text

Step = Literal["name", "devices", "street", "joining", "running"]


class SetupRequest(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """`preview` takes what `found` takes, and writes nothing."""

    action: Literal[
        "show", "name", "search", "add", "remove", "kettle", "reverse", "battery", "confirm", "back",
        "preview", "found", "join", "control_on", "control_off",
    ]  # fmt: skip
    text: Text = ""
    """A name, a network, a device's address or an invitation."""
    unit: Annotated[int, msgspec.Meta(ge=0, le=255)] | None = None
    user: Text = ""
    password: Text = ""
    keys: Fields = {}
    tariff: Fields = {}
    accept_no_revert_timer: bool = False


class DeviceView(msgspec.Struct, frozen=True):
    """A device that was found, or that is in the configuration."""

    url: str
    unit: int | None
    driver: str
    label: str
    facts: list[str] = []


class Values(msgspec.Struct, frozen=True):
    """What the home's devices show now."""

    grid_kw: float | None = None
    pv_kw: float | None = None
    battery_kw: float | None = None
    charge_percent: float | None = None
    capacity_kwh: float | None = None
    charge_kw: float | None = None
    discharge_kw: float | None = None


class Check(msgspec.Struct, frozen=True):
    """How the kettle test, or the test of control, has gone so far."""

    state: Literal["running", "passed", "failed"]
    lines: list[str]


class SetupView(msgspec.Struct, frozen=True):
    """Where the set-up stands. Each step fills only its own keys."""

    step: Step
    name: str
    fingerprint: str
    busy: str | None = None
    notes: list[str] = []
    problems: list[str] = []
    networks: list[str] = []
    serial_ports: list[str] = []
    found: list[DeviceView] = []
    devices: list[DeviceView] = []
    values: Values = Values()
    battery: dict[str, str] | None = None
    """Its keys in the configuration; None without a battery."""
    check: Check | None = None
    timezone: str = ""
    preview: Reading | None = None
    host_answers: bool = False
    control: bool = False
    needs_consent: bool = False
