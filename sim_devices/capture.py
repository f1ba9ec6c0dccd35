"""Captures of a real device's registers: their format, and a device that replays one.

A capture is JSON in which `holding` and `input` map a zero-based start address to consecutive registers, as in
{"device": "eastron-sdm630", "input": {"52": [17530, 0]}}.
"""

import json
from collections.abc import Callable, Mapping
from pathlib import Path

import msgspec

from sim_devices.device import Device
from sim_devices.house import House, State
from sim_devices.options import Options, Word
from sim_devices.registers import HOLDING, INPUT

_MOST_BYTES = 4 << 20


class Capture(msgspec.Struct, frozen=True, omit_defaults=True):
    """Each table maps a start address to consecutive registers. Other keys are notes."""

    device: str = ""
    version: int = 1  # written only once it is not 1
    holding: dict[int, list[Word]] = {}
    input: dict[int, list[Word]] = {}

    def __post_init__(self) -> None:
        if self.version != 1:
            raise ValueError(f"version {self.version} needs a later coopgrid")
        runs = [*self.holding.items(), *self.input.items()]
        if not any(words for _, words in runs):
            raise ValueError("it holds no registers; give holding or input")
        if not all(0 <= start <= 0x10000 - len(words) for start, words in runs):
            raise ValueError("an address is outside 0 to 65535")


def load_capture(path: Path) -> Capture:
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
        if len(data) > _MOST_BYTES:
            raise ValueError(f"it is larger than {_MOST_BYTES >> 20} MiB")
        text = data.decode(json.detect_encoding(data), "replace")  # Only notes can be other than ASCII.
        return msgspec.convert(json.loads(text), Capture, str_keys=True)
    except OSError as error:
        raise ValueError(f"cannot read the capture {path}: {error.strerror}") from None
    except (ValueError, RecursionError, msgspec.ValidationError) as error:
        raise ValueError(f"{path} is not a capture: {error}") from None


class Replay(Device):
    """Serves a capture unchanged. It takes no writes and has nothing to do with the house."""

    kind = "replay"
    takes = ("capture", "gaps")
    functions = (3, 4, 6, 16)

    def __init__(self, house: House, clock: Callable[[], float], unit: int, options: Options) -> None:
        super().__init__(house, clock, unit, options)
        if options.capture is None:
            raise ValueError("a replay needs a file; give options.capture, or --replay FILE")
        capture = load_capture(Path(options.capture))
        self._tables = {
            function: {at: word for start, words in runs.items() for at, word in enumerate(words, start)}
            for function, runs in ((HOLDING, capture.holding), (INPUT, capture.input))
        }
        self._padding: dict[int, int] = {}

    def read(self, unit: int, function: int, address: int, count: int) -> list[int]:
        # A sparse capture leaves out registers that the device has, so a read may span its gaps.
        wanted = range(address, min(address + count, address + self.max_read))
        spans = self.options.gaps == "zero" and any(at in self._tables[function] for at in wanted)
        self._padding = dict.fromkeys(wanted, 0) if spans else {}
        return super().read(unit, function, address, count)

    def registers(self, unit: int, function: int, seen: State) -> Mapping[int, int]:
        return self._padding | self._tables[function]
