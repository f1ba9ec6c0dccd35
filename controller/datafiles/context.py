"""The reading of one file: its hints, what has been understood so far, and how to refuse it."""

import re
import shlex
from collections.abc import Iterable
from dataclasses import dataclass, field

from controller.datafiles.file_data import Channels, FileData
from controller.datafiles.needs import HintsNeeded, Need
from controller.documents.errors import InputError
from controller.documents.file_source import FileSource

# Ten years of 5-minute readings are 1.05 million rows, or twice that with a row per direction.
MAX_BYTES = 256 * 2**20
MAX_ROWS = 3_000_000
MAX_VALUES = 12_000_000
MAX_SERIES = 500
_MAX_NOTES = 50
_MAX_NEEDS = 12
_OPEN = {"timezone": "ZONE", "meter": "ID", "unit": "UNIT"}
_HINT = re.compile(rf"\b({'|'.join(FileSource.__struct_fields__)}) = [\"{{]")


@dataclass
class FileContext:
    """Goes with a file through every reader: holds its hints, gathers notes, and words its errors."""

    name: str
    hints: FileSource
    from_flags: bool = False
    place: str = "line"
    timezone: str | None = None
    currency: str | None = None
    units: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    needs: list[Need] = field(default_factory=list)

    def note(self, text: str) -> None:
        if len(self.notes) < _MAX_NOTES and text not in self.notes:
            self.notes.append(text)
        elif len(self.notes) == _MAX_NOTES:
            self.notes.append("further notes are left out")

    def note_rows(self, count: int, first: int, what: str) -> None:
        self.note(f"{what}: {count} in all, the first at {self.place} {first}")

    def warn(self, text: str) -> None:
        if text not in self.warnings and len(self.warnings) < _MAX_NOTES:
            self.warnings.append(text)
            self.notes.append(text)

    def ask(
        self, key: str, reason: str, *choices: str, column: str | None = None, line: int | None = None
    ) -> None:
        """Reading goes on with a stand-in, only to find what else is missing: `result` then refuses."""
        if not any((need.key, need.column, need.choices) == (key, column, choices) for need in self.needs):
            self.needs.append(Need(key, reason, choices, column, line))

    def lacks(self, key: str) -> bool:
        return any(need.key == key for need in self.needs)

    def refusal(self) -> HintsNeeded:
        """One message for every hint that is missing."""
        asked = [f"{need.reason}; add {self._fix(need)}" for need in self.needs[:_MAX_NEEDS]]
        if len(self.needs) > _MAX_NEEDS:
            asked.append(f"{len(self.needs) - _MAX_NEEDS} more like these")
        # With keys, the message stays on one line: a drafted study quotes it in a comment.
        text = ("\n  also: " if self.from_flags else ". Also: ").join(asked)
        return HintsNeeded(str(self.error(text, self.needs[0].line)), self.needs)

    def _fix(self, need: Need) -> str:
        if need.key != "columns":
            choices = need.choices if 0 < len(need.choices) <= 4 else (_OPEN.get(need.key, "NAME"),)
            return self.hint(need.key, *(quoted(choice)[1:-1] for choice in choices))
        if len(need.choices) == 1:
            return self.column_hint(need.column or "NAME", need.choices[0])
        roles = f"{', '.join(need.choices[:-1])} or {need.choices[-1]}"
        return f"{self.column_hint(need.column or 'NAME', 'ROLE')}, where ROLE is {roles}"

    def error(self, text: str, line: int | None = None) -> InputError:
        if not self.from_flags and _HINT.search(text):
            text += f'. Hints go beside the path: {{ path = "{self.hints.path}", ... }}'
        return InputError(f"{self.name}{f', {self.place} {line}' if line else ''}: {text}")

    def too_large(self, limit: str) -> InputError:
        return self.error(f"more than the limit of {limit}; export a shorter period or fewer series")

    def hint(self, key: str, *values: str) -> str:
        """How this user gives a hint: as a flag, or as a key beside the file's path."""
        form = "--{} {}" if self.from_flags else '{} = "{}"'
        spelled = (shlex.quote(value) if self.from_flags else value for value in values)
        return " or ".join(form.format(key, value) for value in spelled)

    def column_hint(self, column: str, role: str) -> str:
        # Headings are compared without their punctuation, so what would end the quotation can go.
        name = "".join(" " if sign in "'\"\\" or not sign.isprintable() else sign for sign in column[:300])
        form = "--column '{}={}'" if self.from_flags else 'columns = {{ "{}" = "{}" }}'
        return form.format(name, role)

    def result(self, format: str, channels: Channels, meters: dict[str, Channels] | None = None) -> FileData:
        if self.needs:
            raise self.refusal()
        units = list(dict.fromkeys(self.units))
        return FileData(
            format,
            channels,
            self.notes,
            self.currency,
            units,
            self.timezone,
            meters or {},
            warnings=self.warnings,
        )


def quoted(text: str, limit: int = 70) -> str:
    """A user's text, made short and free of control characters for a message."""
    return repr(text if len(text) <= limit else text[:limit] + "...")


def listed(names: Iterable[str]) -> str:
    shown = [quoted(name) for name in names]
    return ", ".join(shown[:20]) + (f" and {len(shown) - 20} more" if len(shown) > 20 else "")
