"""The owner's inverter settings, on disk for as long as any of ours may be in the device.

What must stay true: a register's old value is on disk before it is first written, and the file goes only once
all have been read back from the device. So the file alone says whether we hold the battery, to this process
and to any other.

If the file cannot be saved, nothing is written. If another inverter, by its serial number, has taken the address,
the file is deleted unused.
"""

from collections.abc import Sequence
from pathlib import Path

import msgspec
from msgspec.structs import replace

from drivers import store
from drivers.control import Words, Write, words_after
from drivers.errors import Declined, DeviceError


class OwnerFile:
    """`owner-settings.json`, and what this process has written over the settings in it."""

    def __init__(self, state_dir: Path) -> None:
        self.path = state_dir / "owner-settings.json"
        self.written: dict[int, int] = {}
        self._settings: store.OwnerSettings | None = None

    @property
    def exists(self) -> bool:
        return store.may_exist(self.path)

    def load(self) -> store.OwnerSettings:
        try:
            self._settings = msgspec.json.decode(self.path.read_bytes(), type=store.OwnerSettings)
        except (OSError, msgspec.DecodeError) as error:
            raise DeviceError(
                f"The saved settings in {self.path} cannot be read ({error}); check the inverter's battery "
                "settings by hand, then delete that file."
            ) from None
        return self._settings

    @property
    def hand_back(self) -> list[Write]:
        """Empty if nothing is saved, or the file cannot be read."""
        try:
            return (self._settings or self.load()).hand_back if self.exists else []
        except DeviceError:
            return []

    @property
    def words(self) -> dict[int, int]:
        return words_after(self.hand_back)

    def begin(self, settings: store.OwnerSettings) -> None:
        self._save(settings)
        self.written = {}

    def cover(self, undo: Sequence[Write]) -> None:
        """Add those of these writes whose registers are about to be changed for the first time."""
        covered = self.words | self.written
        if fresh := [write for write in undo if write.offset not in covered]:
            first, *others = self.hand_back
            self._save(replace(self.load(), hand_back=[first, *fresh, *others]))

    def adopt(self, found: Words) -> None:
        """Take over what the owner has changed in the inverter while it ran by itself."""
        writes, left = list(self.hand_back), self.words | self.written
        for index in {write.offset: index for index, write in enumerate(writes)}.values():
            write = writes[index]
            words = tuple(found.get(at, left[at]) for at in write.offsets)
            # The first write ends a command, and is no setting.
            is_setting = index and write.readable and set(words) != {0xFFFF}
            if is_setting and words != tuple(left[at] for at in write.offsets):
                writes[index] = replace(write, words=words)
                self.written.update(enumerate(words, write.offset))
        if writes != self.hand_back:
            self._save(replace(self.load(), hand_back=writes))

    def remove(self) -> None:
        try:
            store.remove(self.path)
        except OSError as error:
            raise DeviceError(
                f"It is released, but {self.path} stays ({error.strerror}); delete it."
            ) from None
        self._settings, self.written = None, {}

    def _save(self, settings: store.OwnerSettings) -> None:
        try:
            store.save(self.path, settings)
        except OSError as error:
            raise Declined(
                f"Its settings cannot be saved in {self.path.parent} ({error.strerror}), so it is left alone; "
                "make that folder writable and check the free space."
            ) from None
        self._settings = settings
