"""Looks through a folder of exports: which file is whose, which hold prices, and what each leaves open."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from zoneinfo import available_timezones

from msgspec.structs import replace

from controller.backtest.study import MAX_HOMES, plain_name
from controller.datafiles.file_data import PRICES
from controller.datafiles.findings import examine
from controller.datafiles.intervals import commonest
from controller.datafiles.reader import read_home
from controller.documents.errors import InputError
from controller.documents.file_source import FileSource

MAX_FILES = 1000
_DEPTH = 2
_NO_DATA = {".toml", ".html", ".htm", ".pdf", ".png", ".jpg", ".jpeg", ".svg", ".md", ".doc", ".docx"}
_EXPORT = r"export|feed.?in|einspeisung|injection|injectie|teruglevering"
_CHANNEL = rf"{_EXPORT}|import|consumption|usage|load|pv|solar|bezug|verbrauch|erzeugung|afname|verbruik"
_DATE = r"20\d\d(?:[-_.]?[01]\d(?:[-_.]?[0-3]\d)?|[-_]?q[1-4])?"
_NOT_A_NAME = re.compile(rf"(?i)(?<![^\W_])(?:{_CHANNEL}|{_DATE})(?![^\W_])")


@dataclass
class Found:
    """One file, or one meter in a file that has several."""

    source: FileSource
    channels: list[str] = field(default_factory=list)
    zone: str | None = None
    currency: str | None = None
    fault: str | None = None
    """Why it cannot be read as it stands."""
    needs: set[str] = field(default_factory=set)
    """The hints that would mend the fault."""
    warnings: list[str] = field(default_factory=list)
    is_forecast: bool = False

    @property
    def holds_prices(self) -> bool:
        if self.channels:
            return set(self.channels) <= set(PRICES)
        return "area" in self.needs


@dataclass
class Household:
    """The files that seem to be one home's."""

    name: str
    files: list[Found]
    span_s: tuple[float, float] | None = None
    faults: list[str] = field(default_factory=list)


class Survey:
    """A folder's files, and those of the folders in it, each of which is taken for one home."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.left_out: list[str] = []
        self.guesses: list[str] = []
        found = [each for path in self._paths(folder, 1) for each in self._read(FileSource(path))]
        zones = {each.zone for each in found if each.zone and "/" in each.zone} & available_timezones()
        self.zone = zones.pop() if len(zones) == 1 else None
        usable = [each for file in found for each in self._with_zone(file) if self._is_usable(each)]
        self.price_files = [file for file in usable if file.holds_prices]
        groups: dict[str, list[Found]] = defaultdict(list)
        for file in usable:
            if not file.holds_prices:
                groups[plain_name(_home_name(file.source)).casefold()].append(file)
        if len(groups) > MAX_HOMES:
            raise InputError(f"{folder}: has files of {len(groups)} homes; a backtest's limit is {MAX_HOMES}")
        self.homes = [self._household(files) for files in groups.values()]

    def _paths(self, folder: Path, depth: int) -> list[str]:
        paths: list[str] = []
        for path in sorted(folder.iterdir()):
            name = path.relative_to(self._folder).as_posix()
            if path.name.startswith((".", "~$", "__MACOSX")):
                continue
            if name != name.encode(errors="replace").decode():
                self.left_out.append(f"{name!a}: its name is not valid text; rename it")
            elif path.is_dir() and depth < _DEPTH:
                paths += self._paths(path, depth + 1)
            elif path.is_dir():
                self.left_out.append(f"{name}: lies too deep; move its files up")
            elif path.suffix.lower() in _NO_DATA or not path.is_file():
                self.left_out.append(f"{name}: is no export")
            else:
                paths.append(name)
            if len(paths) > MAX_FILES:
                raise InputError(
                    f"{self._folder}: has over {MAX_FILES} files; give the exports their own folder"
                )
        return paths

    def _read(self, source: FileSource) -> list[Found]:
        findings = examine(source, self._folder)
        if (data := findings.data) is None:
            needs = {need.key for need in findings.needs}
            return [Found(source, fault=self._shortened(findings.refusal or ""), needs=needs)]
        if data.meters:
            return [
                Found(replace(source, meter=meter), list(channels), data.timezone, warnings=data.warnings)
                for meter, channels in data.meters.items()
            ]
        zone = None if source.timezone or set(data.channels) <= set(PRICES) else data.timezone
        is_forecast = data.reply is not None and data.reply.kind != "prices"
        return [
            Found(
                source,
                list(data.channels),
                zone,
                data.currency,
                warnings=data.warnings,
                is_forecast=is_forecast,
            )
        ]

    def _with_zone(self, file: Found) -> list[Found]:
        """Stamps without a zone are taken to be in the zone that the other files imply."""
        if "timezone" not in file.needs:
            return [file]
        if self.zone is None:
            # Any zone will do to learn whether it holds prices.
            file.channels = self._read(replace(file.source, timezone="UTC"))[0].channels
            return [file]
        self.guesses.append(f"{file.source.path} names no time zone, and was given {self.zone}.")
        return self._read(replace(file.source, timezone=self.zone))

    def _is_usable(self, file: Found) -> bool:
        if file.fault and not file.needs:
            self.left_out.append(file.fault)
        elif file.is_forecast:
            self.left_out.append(f"{file.source.path}: is a forecast, not a meter's readings")
        elif not (file.fault or file.channels):
            self.left_out.append(f"{file.source.path}: holds no readings or prices")
        else:
            return True
        return False

    def _household(self, files: list[Found]) -> Household:
        home = Household(_home_name(files[0].source), files)
        home.faults = [file.fault for file in files if file.fault]
        if not home.faults:
            try:
                self._join(home, [file.source for file in files])
            except InputError as error:
                if not self._join_with_exports(home):
                    home.faults.append(self._shortened(str(error)))
        return home

    def _join(self, home: Household, sources: list[FileSource]) -> None:
        load, pv = read_home(sources, self._folder)
        home.span_s = max(load.start_s[0], pv.start_s[0]), min(load.end_s[-1], pv.end_s[-1])
        if (step_s := commonest((load.end_s - load.start_s).round())) > 3600:
            home.faults.append(
                f"{sources[0].path}: its readings cover {step_s / 3600:g} hours each; export them by the hour or finer"
            )

    def _join_with_exports(self, home: Household) -> bool:
        """Some utilities head both directions alike. Then only a file's name tells that it is the export."""
        exports = [
            file
            for file in home.files
            if file.channels == ["import"]
            and re.search(f"(?i){_EXPORT}", PurePosixPath(file.source.path).name)
        ]
        if exports:
            sources = [replace(f.source, channel="export") if f in exports else f.source for f in home.files]
            with suppress(InputError):
                self._join(home, sources)
                for file in exports:
                    file.source, file.channels = replace(file.source, channel="export"), ["export"]
                    file.warnings = examine(file.source, self._folder).warnings
                    self.guesses.append(f"{file.source.path} was taken for what is fed in, by its name.")
                return True
        return False

    def _shortened(self, message: str) -> str:
        """With its file named as the study will name it."""
        return message.removeprefix(str(self._folder / "_")[:-1])


def _home_name(source: FileSource) -> str:
    """Its folder's, or the file's without dates and words like "import"."""
    path = PurePosixPath(source.path)
    stem = re.sub(r"(?i)(\.(csv|tsv|txt|xml|json|xlsx?|zip|gz))+$", "", path.name)
    name = path.parts[0] if len(path.parts) > 1 else _NOT_A_NAME.sub("", stem)
    name = " ".join(re.split(r"[\s_-]+", name)).strip(" .") or stem.strip() or path.name
    name = " ".join(filter(None, [name[:150], source.meter]))[:200]
    return name[0].upper() + name[1:]
