"""What was read from a file, what is doubtful and what is still needed, for reports and drafted studies."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from controller.datafiles.file_data import FileData
from controller.datafiles.needs import HintsNeeded, Need
from controller.datafiles.reader import read_file
from controller.datafiles.summary import summarise
from controller.documents.errors import InputError
from controller.documents.file_source import FileSource


@dataclass(frozen=True)
class Findings:
    """A file was read, and has `data`, or was refused, and has a `refusal`."""

    data: FileData | None = None
    summary: dict[str, Any] = field(default_factory=dict)
    """What `inspect --json` prints."""
    warnings: list[str] = field(default_factory=list)
    refusal: str | None = None
    needs: list[Need] = field(default_factory=list)
    """Empty beside a refusal if no hint would help."""


def examine(source: FileSource, base: Path) -> Findings:
    """Like `read_file`, but a refusal is a result."""
    try:
        data = read_file(source, base)
    except InputError as error:
        return Findings(refusal=str(error), needs=error.needs if isinstance(error, HintsNeeded) else [])
    return Findings(data, summarise(data), data.warnings)
