"""The hints that a file cannot be read without."""

from collections.abc import Sequence
from dataclasses import dataclass

from controller.documents.errors import InputError


@dataclass(frozen=True)
class Need:
    """One missing hint. A single choice is a suggestion; several, or none, leave it to the user."""

    key: str
    """A field of `FileSource`."""
    reason: str
    choices: tuple[str, ...] = ()
    column: str | None = None
    """Where `key` is "columns": the heading whose role is open. None if it is the column that is open."""
    line: int | None = None


class HintsNeeded(InputError):
    """A file was refused for want of hints. The message asks for all of them."""

    def __init__(self, message: str, needs: Sequence[Need] = ()) -> None:
        super().__init__(message)
        self.needs = list(needs)
