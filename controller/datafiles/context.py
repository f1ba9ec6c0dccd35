"""The reading of one file: its hints, what has been understood so far, and how to refuse it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from controller.datafiles.file_data import Channels, FileData
from controller.documents.errors import InputError
from controller.documents.file_source import FileSource

# Ten years of 5-minute readings are 1.05 million rows, or twice that with a row per direction.
MAX_BYTES = 256 * 2**20
MAX_ROWS = 3_000_000
MAX_VALUES = 12_000_000
MAX_SERIES = 500
_MAX_NOTES = 50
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

    def note(self, text: str) -> None:
        if len(self.notes) < _MAX_NOTES and text not in self.notes:
            self.notes.append(text)
        elif len(self.notes) == _MAX_NOTES:
            self.notes.append("further notes are left out")

    def note_rows(self, count: int, first: int, what: str) -> None:
        self.note(f"{what}: {count} in all, the first at {self.place} {first}")

    def error(self, text: str, line: int | None = None) -> InputError:
        if not self.from_flags and _HINT.search(text):
            text += f'. Hints go beside the path: {{ path = "{self.hints.path}", ... }}'
        return InputError(f"{self.name}{f', {self.place} {line}' if line else ''}: {text}")

    def too_large(self, limit: str) -> InputError:
        return self.error(f"more than the limit of {limit}; export a shorter period or fewer series")

    def hint(self, key: str, *values: str) -> str:
        """How this user gives a hint: as a flag, or as a key beside the file's path."""
        form = "--{} {}" if self.from_flags else '{} = "{}"'
        return " or ".join(form.format(key, value) for value in values)

    def column_hint(self, column: str, role: str) -> str:
        form = "--column '{}={}'" if self.from_flags else 'columns = {{ "{}" = "{}" }}'
        return form.format(quoted(column, 120)[1:-1], role)

    def result(self, format: str, channels: Channels, meters: dict[str, Channels] | None = None) -> FileData:
        units = list(dict.fromkeys(self.units))
        return FileData(format, channels, self.notes, self.currency, units, self.timezone, meters or {})


def quoted(text: str, limit: int = 70) -> str:
    """A user's text, made short and free of control characters for a message."""
    return repr(text if len(text) <= limit else text[:limit] + "...")


def listed(names: Iterable[str]) -> str:
    shown = [quoted(name) for name in names]
    return ", ".join(shown[:20]) + (f" and {len(shown) - 20} more" if len(shown) > 20 else "")
