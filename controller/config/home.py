"""A home's configuration, and the street file and key that it points to."""

import ipaddress
import re
from functools import cached_property
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta

from controller.config.panel import MqttSettings, WebSettings
from controller.core.control.settings import BatterySettings, CarSettings, ControlSettings, TankSettings
from controller.core.home.street import DEFAULT_PORT, Street
from controller.core.protocol.convening import Timing
from controller.core.protocol.conversation import Pace
from controller.core.protocol.identity import Identity, key_bytes, key_text
from controller.documents import parsing
from controller.documents.errors import InputError
from controller.documents.file_source import FileSource
from controller.documents.text import decode, read_bytes
from controller.feeds.settings import FeedSettings, check_sources, check_tariffs
from drivers.appliance_config import ChargerConfig, HeaterConfig, Table
from drivers.config import DeviceConfig, check_devices

PathText = Annotated[str, Meta(min_length=1, max_length=4000)]
Files = Annotated[tuple[str | FileSource, ...], Meta(max_length=100)]


class TunnelSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The `[network.tunnel]` table: the home through which WireGuard joins the street, and where it is."""

    relay: Annotated[str, Meta(max_length=200)]
    host: str
    port: Annotated[int, Meta(ge=1, le=65535)] = 51820

    def __post_init__(self) -> None:
        if not re.fullmatch(
            r"[A-Za-z0-9][A-Za-z0-9.-]{0,252}|[0-9A-Fa-f]{0,4}(:[0-9A-Fa-f]{0,4}){2,7}", self.host
        ):
            raise ValueError("host is not a name or an address; give it alone, with no port")


class NetworkSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The `[network]` table: where the daemon listens, and how it finds its neighbours."""

    host: str = "0.0.0.0"
    port: Annotated[int, Meta(ge=0, le=65535)] = DEFAULT_PORT
    zeroconf: bool = True
    patience: Annotated[float, Meta(ge=0.1, le=20)] = 1.0
    """Multiplies every time-out."""
    tunnel: TunnelSettings | None = None

    def __post_init__(self) -> None:
        try:
            ipaddress.ip_address(self.host)
        except ValueError:
            raise ValueError('host is not an IP address; use "0.0.0.0", or "::" for IPv6 as well') from None

    @property
    def timing(self) -> Timing:
        usual, times = Timing(), self.patience
        pace = Pace(usual.pace.ask_s, usual.pace.silence_s * times)
        return Timing(
            usual.turn_s * times, usual.window_s * times, usual.recall_s * times, usual.hurry_s * times, pace
        )


class ForecastSettings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The `[forecast]` table."""

    files: Files = ()
    """Load and PV to plan with as they are, in place of the learned forecast."""
    history: Files = ()
    """Past readings to learn from."""

    def __post_init__(self) -> None:
        sources(self.files + self.history)


def sources(files: tuple[str | FileSource, ...]) -> list[FileSource]:
    return [FileSource(file) if isinstance(file, str) else file for file in files]


class HomeFile(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """config/keys/home.toml describes each key. Relative paths start at the file's folder."""

    street: PathText = "street.toml"
    key_file: PathText = "home.key"
    state_dir: PathText = "state"
    maps_dir: PathText = "maps"
    control: bool = False
    fuse_kw: Annotated[float, Meta(gt=0, le=100_000)] | None = None
    cycle_s: Annotated[float, Meta(ge=0.1, le=10)] = 3.0
    lag_s: Annotated[float, Meta(ge=0, le=60)] = 10.0
    revert_s: Annotated[float, Meta(ge=2, le=90_000)] = 60.0
    battery: BatterySettings | None = None
    devices: tuple[DeviceConfig, ...] = ()
    network: NetworkSettings = NetworkSettings()
    forecast: ForecastSettings = ForecastSettings()
    feeds: FeedSettings = FeedSettings()
    web: WebSettings | None = None
    mqtt: MqttSettings | None = None
    car: CarSettings | None = None
    tank: TankSettings | None = None
    charger: ChargerConfig | None = None
    heater: HeaterConfig | None = None
    curtail: bool = False
    export_limit_kw: Annotated[float, Meta(ge=0, le=100_000)] | None = None

    def __post_init__(self) -> None:
        if self.revert_s < 4 * self.cycle_s:
            raise ValueError(
                f"revert_s is {self.revert_s:g}; use at least four times cycle_s, {4 * self.cycle_s:g}"
            )
        if self.control and not (self.battery or self.car or self.tank or self.curtail):
            raise ValueError(
                "control is true but there is no [battery] table, nor [car], [tank] or curtail; "
                "add one, or set control = false"
            )

    @property
    def control_settings(self) -> ControlSettings:
        return ControlSettings(
            self.battery,
            self.control,
            self.fuse_kw,
            self.cycle_s,
            self.revert_s,
            self.lag_s,
            car=self.car,
            tank=self.tank,
            curtail=self.curtail,
            export_limit_kw=self.export_limit_kw,
        )


class Config:
    """The street file and the key are read on first use, so that a fault in them cannot stop a release."""

    def __init__(self, path: Path, home: HomeFile) -> None:
        self.path = path
        self.home = home
        self.base = path.absolute().parent
        self.state_dir = self.base / home.state_dir
        self.maps_dir = self.base / home.maps_dir
        self.street_path = self.base / home.street

    @cached_property
    def street(self) -> Street:
        return load_street(self.street_path)

    @cached_property
    def name(self) -> str:
        public = self.identity().public
        if public not in self.street.members:
            raise InputError(
                f"{self.street_path}: this home is not in homes; add its line: "
                f'{{ name = "...", key = "{key_text(public)}" }},'
            )
        return self.street.members[public].name

    def identity(self) -> Identity:
        return load_identity(self.base / self.home.key_file)

    def beside(self, table: Table) -> Table:
        """With its password file's path made whole."""
        file = table.password_file and str(self.base / table.password_file)
        return msgspec.structs.replace(table, password_file=file)

    def _check_appliances(self) -> None:
        home = self.home
        for name, wish, role, table in (
            ("car", home.car, "charger", home.charger),
            ("tank", home.tank, "heater", home.heater),
        ):
            if wish and not table:
                raise InputError(
                    f"{self.path}: [{name}] needs a [{role}] table; add one, as `coopgrid probe` prints it"
                )
        try:
            if home.charger:
                self.beside(home.charger).password()
            if home.heater:
                self.beside(home.heater).password()
        except ValueError as error:
            raise InputError(f"{self.path}: {error}") from None

    def check(self) -> None:
        """Raises InputError for whatever would keep a daemon from starting."""
        self.check_devices()
        self._check_appliances()
        _ = self.name
        try:
            check_sources(self.home.feeds, self.street.tariffs)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None

    def check_devices(self) -> None:
        if not self.home.devices:
            raise InputError(
                f"{self.path}: devices is empty; add a [[devices]] table for the meter, as `coopgrid probe` prints it"
            )
        try:
            check_devices(self.home.devices, self.maps_dir)
        except ValueError as error:
            raise InputError(f"{self.path}: {error}") from None


def load_config(path: Path) -> Config:
    if not path.exists():
        raise InputError(
            f"{path}: no such file; name the configuration with --config, or make one with `coopgrid init`"
        )
    return Config(path, parsing.load(path, HomeFile))


def load_street(path: Path) -> Street:
    street = parsing.load(path, Street)
    check_tariffs(street.tariffs, f"{path}: tariffs")
    return street


SECRET_PREFIX = "coopgrid-secret-key-1:"


def load_identity(path: Path) -> Identity:
    text = decode(read_bytes(path, 1 << 20), str(path)).strip()
    try:
        if text.startswith(SECRET_PREFIX):
            return Identity(key_bytes(text.removeprefix(SECRET_PREFIX)))
    except ValueError:
        pass
    raise InputError(
        f"{path}: not a key that `coopgrid init` made; restore it from a backup, or make a new one"
    )
