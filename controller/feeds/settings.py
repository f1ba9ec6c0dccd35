"""The `[feeds]` table of a home's configuration: tokens, files and the roof, all private to the home."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

import msgspec

from controller.core.forecast.tariff import FILE, SIDES, Dynamic, Source, Tariff
from controller.documents.errors import InputError
from controller.documents.file_source import FileSource
from controller.documents.text import decode, read_bytes
from controller.feeds.services import price_services, pv_services, web_services

# Such a token is spelt the same in a URL, so it can be found and struck from any message.
_TOKEN = re.compile(r"[A-Za-z0-9._~-]{8,200}")
_TOKEN_RULE = "copy the whole token, of 8 to 200 letters, digits and . _ ~ - and nothing else"


class _Account(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A service's token, or the file that holds it."""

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
    """Panels that face one way. Some services keep their angles themselves, under a site's id."""

    peak_kw: Annotated[float, msgspec.Meta(gt=0, le=10_000)] | None = None
    tilt_deg: Annotated[float, msgspec.Meta(ge=0, le=90)] | None = None
    compass_deg: Annotated[float, msgspec.Meta(ge=0, le=360)] | None = None
    site: str | None = None

    def __post_init__(self) -> None:
        if self.site is not None and not re.fullmatch(r"[A-Za-z0-9-]{1,60}", self.site):
            raise ValueError(f"site is {self.site!r}; use the site's id, like 1a2b-3c4d-5e6f-7a8b")

    @property
    def shape(self) -> tuple[float | None, float | None, float | None]:
        return self.peak_kw, self.tilt_deg, self.compass_deg


class PvSettings(_Account, frozen=True, kw_only=True):
    """The `[feeds.pv]` table: which service forecasts the roof, and what it must know."""

    service: str
    planes: Annotated[tuple[Plane, ...], msgspec.Meta(min_length=1, max_length=6)]
    latitude: Annotated[float, msgspec.Meta(ge=-90, le=90)] | None = None
    longitude: Annotated[float, msgspec.Meta(ge=-180, le=180)] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        name = self.service.strip().casefold()
        if name not in pv_services():
            raise ValueError(f"service is {self.service[:40]!r}; use one of {', '.join(pv_services())}")
        msgspec.structs.force_setattr(self, "service", name)
        pv_services()[name].check(self)


class FeedSettings(_Account, frozen=True, kw_only=True):
    """The `[feeds]` table. Its own token is for the price service that needs one."""

    price_file: str | FileSource | None = None
    urls: dict[str, str] = {}
    pv: PvSettings | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.price_file, str):
            FileSource(self.price_file)
        for service, url in self.urls.items():
            if service not in web_services():
                raise ValueError(f"urls has {service[:40]!r}; use one of {', '.join(web_services())}")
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


def check_tariffs(tariffs: Sequence[Tariff], place: str = "tariffs") -> None:
    """Raises InputError where a tariff names a service that there is not, or names it wrongly."""
    for number, tariff in enumerate(tariffs):
        for side in (*SIDES, "unpaid_when_negative"):
            price = getattr(tariff, side)
            try:
                if isinstance(price, Dynamic) and price.published_by != FILE:
                    _check_source(price.published_by)
            except ValueError as error:
                raise InputError(f"{place}[{number}].{side}: {error}") from None


def _check_source(source: Source) -> None:
    name, service = source.service, price_services().get(source.service)
    if service is None:
        raise ValueError(f"source is {name[:40]!r}; use one of {', '.join(price_services())}, file")
    if not source.area:
        raise ValueError(f'{name} needs an area, such as area = "{service.example_area}"')
    service.check(source)
    if service.example_product and not source.product:
        raise ValueError(f'{name} needs a product, such as product = "{service.example_product}"')
    if source.product and not service.example_product:
        raise ValueError(f"{name} has no products; remove product")
    if source.currency and not service.has_currencies:
        raise ValueError(f"{name} has no choice of currency; remove currency, and convert by factor")


def check_sources(settings: FeedSettings, tariffs: Sequence[Tariff]) -> set[Source]:
    """The sources that the tariffs name. Raises InputError unless the settings give what those need."""
    check_tariffs(tariffs)
    sources = {source for tariff in tariffs for source in tariff.sources}
    with_token: set[str] = set()
    for source in sorted(sources - {FILE}):
        service = price_services()[source.service]
        try:
            service.check_query(source)
        except ValueError as error:
            raise InputError(str(error)) from None
        if service.needs_token:
            with_token.add(service.title)
    titles = " and ".join(sorted(with_token))
    if len(with_token) > 1:  # Each would be sent the other's token.
        raise InputError(
            f"the street's tariffs follow {titles}, but [feeds] holds one token; use one of them"
        )
    if with_token and not settings.has_token:
        raise InputError(f"the street's tariff follows {titles}; set token or token_file under [feeds]")
    if FILE in sources and settings.price_source is None:
        raise InputError("the street's tariff takes prices from a file; set price_file under [feeds]")
    return sources


def unknown_areas(tariffs: Sequence[Tariff]) -> list[str]:
    """A sentence for each area that its service is not known to have."""
    notes = []
    for source in sorted({source for tariff in tariffs for source in tariff.sources} - {FILE}):
        service = price_services()[source.service]
        if service.areas and service.area_for(source) not in service.areas:
            notes.append(
                f"{service.title} is not known to have the area {source.area!r}, so expect no prices; "
                f"it has {', '.join(service.areas)}."
            )
    return notes
