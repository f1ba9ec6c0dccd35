"""Seeded fuzzing of messages, files, and what devices and neighbours send.

Whatever is spoiled has to be either refused in the ordinary way, or taken and then used without a crash.
"""

import io
import json
import random
import re
import tempfile
import tomllib
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from controller.config import case
from controller.config.home import SECRET_PREFIX, load_config
from controller.config.starter import make_home
from controller.core.control.reading import Reading
from controller.core.control.snapshot import Now
from controller.core.home import report
from controller.core.home.home import Home
from controller.core.protocol.identity import KEY_BYTES, key_text
from controller.core.protocol.sealing import MAX_DATAGRAM_BYTES, TAG_BYTES
from controller.datafiles.summary import summarise
from controller.documents.errors import InputError
from controller.simulation import generated, plan
from tests.campaign import fuzz_devices, fuzz_joining, streets
from tests.campaign.bad_datagrams import absurd_member, malformed_member, resealed
from tests.campaign.board import described
from tests.campaign.mutations import spoiled_bytes, spoiled_tree
from tests.campaign.table import Options, Row, each_seed
from tests.campaign.timetable import Timetable
from tests.datafiles import reading, test_workbooks

_TRIES_PER_SEED = 100
_LIES_PER_SEED = 4
_USUAL_SEEDS, _LONG_SEEDS = 10, 50
_CELLS = (
    b"",
    b"-1",
    b"NaN",
    b"1e999",
    b"1e300",
    b"2958466",
    b"#N/A",
    b"XFD1048576",
    b"A0",
    b"s",
    b"e",
    b"&x;",
)
_NOON_S = 1_800_014_400.0

Trial = Callable[[], object]


def fuzz(options: Options) -> list[Row]:
    rows = [Row(name) for name in TARGETS]
    for counted, _ in each_seed(options.seeds(_USUAL_SEEDS, _LONG_SEEDS), _fuzz_all):
        for row, part in zip(rows, counted, strict=True):
            row.tried, row.survived = row.tried + part.tried, row.survived + part.survived
            row.breaches += part.breaches
    return rows


def _fuzz_all(seed: int) -> tuple[list[Row], str | None]:
    rows = [Row(name) for name in TARGETS]
    for row in rows:
        fuzz_once(row, seed)
    return rows, next((breach for row in rows for breach in row.breaches), None)


def fuzz_once(row: Row, seed: int) -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="error", category=RuntimeWarning),
    ):
        trials = TARGETS[row.fault](random.Random(seed), Path(folder))
        for number, trial in zip(range(_TRIES_PER_SEED), trials, strict=False):
            try:
                trial()
            except InputError:
                pass
            except Exception as error:
                row.add([f"fuzz --seed {seed}: {row.fault}, try {number}: {described(error)}"])
                continue
            row.add()


def _messages(rng: random.Random, _: Path) -> Iterator[Trial]:
    """Messages that a street really sent, spoiled and sealed again, into a home that is still following."""
    scene = Timetable(streets.draw_setting(rng, streets.COARSE, homes=3), rng)
    scene.run_until(scene.now_s + 60)
    scene.audit.expect_lies()
    scene.audit.lied = True

    def spoil(message: bytes) -> bytes:
        tree = msgspec.msgpack.encode(spoiled_tree(rng, msgspec.msgpack.decode(message)))
        nested = message[:2] + b"\x91" * rng.randrange(MAX_DATAGRAM_BYTES)
        return rng.choice((tree, tree, tree, spoiled_bytes(rng, message), spoiled_bytes(rng, tree), nested))

    heard = [(board, datagram) for board in scene.boards for _, datagram in board.heard]

    def trial() -> None:
        board, datagram = rng.choice(heard)
        sender = board.street.known[datagram[1 : 1 + TAG_BYTES]]
        scene.network.inject(board.home.key, resealed(board.identity, sender, datagram, spoil))
        scene.street.wait_until(scene.now_s + 0.01)

    while True:
        yield trial


def _lies(rng: random.Random, _: Path) -> Iterator[Trial]:
    """A few minutes around midnight, in which a member lies while the street plans, follows and settles."""

    def trial() -> None:
        setting = streets.draw_setting(rng, rng.choice((*[streets.COARSE] * 5, streets.FOR_CODES)), homes=3)
        midnight_s, slot_s = setting.midnight_s, 60 * setting.grain.slot_minutes
        scene = Timetable(replace(setting, start_s=midnight_s - slot_s), rng)
        scene.run_until(midnight_s + rng.choice((-60, 30)))
        next(rng.choice((absurd_member, malformed_member))(scene, rng.choice(scene.boards)))
        scene.cycle_soon()
        scene.run_until(midnight_s + 60)
        scene.street.wait_until(midnight_s + 90)

    for _try in range(_LIES_PER_SEED):
        yield trial


def _cases(rng: random.Random, folder: Path) -> Iterator[Trial]:
    sound = msgspec.to_builtins(
        generated.street(3, "spot", seed=rng.getrandbits(32), slots=4, step_minutes=360)
    )
    sound |= {"start": "2027-01-01T00:00:00+01:00", "import_limit_kw": 3.0, "export_limit_kw": 2.0}
    path = folder / "case.json"

    def trial() -> None:
        taken = case.load_case(path)
        meeting = plan.plan_case(taken, rng.choice(("admm", "codes")), max_rounds=5)
        json.dumps(plan.plan_result([home.name for home in taken.homes], meeting.results), allow_nan=False)

    while True:
        path.write_bytes(_spoiled(rng, sound, json.dumps(sound).encode()))
        yield trial


def _configuration(name: str, rng: random.Random, folder: Path) -> Iterator[Trial]:
    (folder / "home.key").write_text(SECRET_PREFIX + key_text(rng.randbytes(KEY_BYTES)))
    make_home(folder, "ours", "state")
    path = folder / name
    sound = tomllib.loads(text := path.read_text())
    if name == "home.toml":
        sound |= {
            "control": True,
            "fuse_kw": 17.0,
            "cycle_s": 3.0,
            "lag_s": 10.0,
            "revert_s": 60.0,
            "web": {},
        }
        sound["battery"] |= {
            "capacity_kwh": 10.0,
            "charge_kw": 5.0,
            "wear_per_kwh": 0.02,
            "end_value_per_kwh": 0.1,
        }
    else:
        sound |= {
            "horizon_hours": 3.0,
            "import_limit_kw": 9.0,
            "overload_per_kwh": 1.0,
            "timezone": "Asia/Tokyo",
        }
        sound["homes"][0] |= {"since": "2020-01-01", "until": "2040-01-01", "addresses": ["127.0.0.1:1"]}
        sound["tariffs"][0] |= {"since": "2020-01-01", "standing_charge_per_day": 0.5}

    def trial() -> None:
        config = load_config(folder / "home.toml")
        config.check()
        home = Home(config.identity(), config.street, config.home.control_settings, rng.randbytes)
        for after_s in (0.0, 3.0):
            home.cycle(Reading(1.0, 0.5, 0.0, 50.0, 10.0, 5.0, 5.0), Now(_NOON_S + after_s, after_s))
            home.poll(after_s)
        report.status(home)

    while True:
        path.write_bytes(_spoiled(rng, sound, text.encode()))
        yield trial


def _workbooks(rng: random.Random, folder: Path) -> Iterator[Trial]:
    """The archive, one of its parts, or one cell or attribute of the sheet."""
    sound = test_workbooks.book(a=rng.choice([*test_workbooks.WAYS.values()]))
    source = zipfile.ZipFile(io.BytesIO(sound))

    def spoil(part: bytes) -> bytes:
        found = rng.choice([*re.finditer(rb'(?<=>)[^<>]+(?=<)|(?<==")[^"]*', part)])
        return rng.choice(
            (part[: found.start()] + rng.choice(_CELLS) + part[found.end() :],) * 3
            + (spoiled_bytes(rng, part),)
        )

    def trial() -> None:
        file, spoilt = io.BytesIO(), rng.choice([*source.namelist(), *[test_workbooks.SHEET] * 20])
        with zipfile.ZipFile(file, "w") as archive:
            for name in source.namelist():
                archive.writestr(name, spoil(source.read(name)) if name == spoilt else source.read(name))
        data = spoiled_bytes(rng, sound) if rng.random() < 0.1 else file.getvalue()
        json.dumps(summarise(reading.read(folder, data, name="meter.xlsx", timezone="UTC")), allow_nan=False)

    while True:
        yield trial


def _spoiled(rng: random.Random, tree: Any, text: bytes) -> bytes:
    """Most keep their syntax, so that they reach the checks behind the parser."""
    if rng.random() < 0.3:
        return spoiled_bytes(rng, text)
    for _ in range(rng.choice((1, 1, 2))):
        tree = spoiled_tree(rng, tree)
    return json.dumps(tree).encode()


TARGETS: dict[str, Callable[[random.Random, Path], Iterator[Trial]]] = {
    "spoiled messages": _messages,
    "lies around midnight": _lies,
    "spoiled cases": _cases,
    "spoiled home files": partial(_configuration, "home.toml"),
    "spoiled street files": partial(_configuration, "street.toml"),
    "spoiled workbooks": _workbooks,
    "spoiled P1 telegrams": fuzz_devices.telegrams,
    "spoiled OCPP calls": fuzz_devices.ocpp_calls,
    "spoiled proposals": fuzz_joining.proposals,
    "spoiled invitations": fuzz_joining.codes_and_knocks,
}
