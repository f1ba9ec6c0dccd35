"""The `[feeds]` table of a home's configuration: tokens, files and the roof, all private to the home."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

import msgspec

from controller.core.forecast.tariff import FILE, Source, Tariff
from controller.documents.errors import InputError
from controller.documents.file_source import FileSource
from controller.documents.text import decode, read_bytes
from controller.feeds.areas import AREAS, eic_code

PvService = Literal["forecast-solar", "solcast"]
WebService = Literal["entsoe", "nordpool", "octopus", "awattar", "energy-charts", PvService]

# Such a token is spelt the same in a URL, so it can be found and struck from any message.
_TOKEN = re.compile(r"[A-Za-z0-9._~-]{8,200}")
_TOKEN_RULE = "copy the whole token, of 8 to 200 letters, digits and . _ ~ - and nothing else"


class _Account(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    token: str | None = None
    token_file: str | None = None

    def __post_init__(self) -> None:
        if self.token is not None and self.token_file is not None:
            raise ValueError("both token and token_file are set; keep one")
        if self.token is not None and not _TOKEN.fullmatch(self.token):
            raise ValueError(f"token does not look like one; {_TOKEN_RULE}")
        if self.token_file is not None and (not self.token_file or "\0" in self.token_file):
            raise ValueError("token_file is not a file name; give the file that holds the token")

    def __repr__(self) -> str:
        shown = (f"{key}={getattr(self, key)!r}" for key in self.__struct_fields__ if key != "token")
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def has_token(self) -> bool:
        return self.token is not None or self.token_file is not None

    def read_token(self, base: Path) -> str | None:
        if self.token_file is None:
            return self.token
        path = base / self.token_file
        token = decode(read_bytes(path, 2**20), str(path)).strip()
        if not _TOKEN.fullmatch(token):
            raise InputError(f"{path}: does not hold a token; {_TOKEN_RULE}")
        return token


class Plane(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Panels that face one way. Solcast keeps their angles itself, under a site's id."""

    peak_kw: Annotated[float, msgspec.Meta(gt=0, le=10_000)] | None = None
    tilt_deg: Annotated[float, msgspec.Meta(ge=0, le=90)] | None = None
    compass_deg: Annotated[float, msgspec.Meta(ge=0, le=360)] | None = None
    site: str | None = None

    def __post_init__(self) -> None:
        if self.site is not None and not re.fullmatch(r"[A-Za-z0-9-]{1,60}", self.site):
            raise ValueError(f"site is {self.site!r}; use the site's id, like 1a2b-3c4d-5e6f-7a8b")


class PvSettings(_Account, frozen=True, kw_only=True):
    service: PvService
    planes: Annotated[tuple[Plane, ...], msgspec.Meta(min_length=1, max_length=6)]
    latitude: Annotated[float, msgspec.Meta(ge=-90, le=90)] | None = None
    longitude: Annotated[float, msgspec.Meta(ge=-180, le=180)] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        shapes = [(plane.peak_kw, plane.tilt_deg, plane.compass_deg) for plane in self.planes]
        sites = [plane.site for plane in self.planes]
        if self.service == "solcast":
            if not self.has_token:
                raise ValueError("solcast needs your API key; set token or token_file")
            if None in sites or any(shape != (None, None, None) for shape in shapes):
                raise ValueError(
                    "solcast knows each plane by its id; give each plane a site and nothing else"
                )
            if len(set(sites)) < len(sites):
                raise ValueError("two planes have the same site, which would count it twice; remove one")
        elif self.latitude is None or self.longitude is None:
            raise ValueError("forecast-solar needs to know where the roof is; set latitude and longitude")
        elif any(None in shape for shape in shapes) or any(sites):
            raise ValueError(
                "forecast-solar needs peak_kw, tilt_deg and compass_deg for each plane, and no site"
            )


class FeedSettings(_Account, frozen=True, kw_only=True):
    """Its own token is ENTSO-E's, the one price service that needs any."""

    price_file: str | FileSource | None = None
    urls: dict[WebService, str] = {}
    pv: PvSettings | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.price_file, str):
            FileSource(self.price_file)
        for service, url in self.urls.items():
            if not _is_plain_url(url):
                raise ValueError(f"urls.{service} must be like https://host/path, with no query or password")

    @property
    def price_source(self) -> FileSource | None:
        return FileSource(self.price_file) if isinstance(self.price_file, str) else self.price_file


def _is_plain_url(url: str) -> bool:
    try:
        return bool(
            re.fullmatch(r"https?://[^\s@?#]+", url) and urlsplit(url).hostname and urlsplit(url).port != 0
        )
    except ValueError:
        return False


def check_sources(settings: FeedSettings, tariffs: Sequence[Tariff]) -> set[Source]:
    """The sources that the tariffs name. Raises InputError unless the settings give what those need."""
    sources = {source for tariff in tariffs for source in tariff.sources}
    for source in sorted(source for source in sources if source.service == "entsoe"):
        if eic_code(source.area) is None:
            raise InputError(
                f"the street's tariff has the ENTSO-E area {source.area!r}, which is not known; "
                f"use the zone's 16-character EIC code or one of {', '.join(AREAS)}"
            )
        if not settings.has_token:
            raise InputError("the street's tariff follows ENTSO-E; set token or token_file under [feeds]")
    if FILE in sources and settings.price_source is None:
        raise InputError("the street's tariff takes prices from a file; set price_file under [feeds]")
    return sources
