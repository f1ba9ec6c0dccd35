"""Files past the stated limits. The real command must refuse each within seconds and 1 GiB."""

import io
import os
import resource
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

from controller.config import case
from controller.config.starter import make_home
from controller.core.home.street import MAX_HOMES
from controller.datafiles import workbook
from controller.documents import parsing
from tests.campaign.table import Options, Row
from tests.datafiles import test_workbooks

_MEMORY_BYTES = 1 << 30
_CPU_S = 10
_HOME = '{"name": "a", "load_kw": [1]}'


def _case(buy: str = "1", homes: str = _HOME) -> str:
    return f'{{"step_minutes": 60, "sell": [0], "buy": [{buy}], "homes": [{homes}]}}'


def _filling(item: str, size_bytes: int) -> str:
    return item * ((size_bytes - 200) // len(item))


def _with_stays(count: int) -> str:
    stays = ",".join(['{"first_slot": 0, "last_slot": 0, "kwh": 1}'] * count)
    return _case(homes=f'{_HOME[:-1]}, "car": {{"charge_kw": 11, "stays": [{stays}]}}}}')


def _workbook(before: bytes, item: bytes, count: int, part: str = test_workbooks.SHEET) -> bytes:
    return test_workbooks.edited(lambda xml: xml.replace(before, item * count + before), part)


def _many_parts() -> bytes:
    file = io.BytesIO(test_workbooks.edited(bytes))
    with zipfile.ZipFile(file, "a") as archive:
        for number in range(2000):
            archive.writestr(f"xl/{number}.xml", "")
    return file.getvalue()


_ROW, _END = b"<row>" + b"<c><v>1</v></c>" * 10 + b"</row>", b"</sheetData>"
_FILES: dict[str, tuple[str, Callable[[], str | bytes]]] = {
    "case: too many bytes": ("case.json", lambda: _case() + " " * case.MAX_BYTES),
    "case: too many homes": ("case.json", lambda: _case(homes=",".join([_HOME] * (case.MAX_HOMES + 1)))),
    "case: too many slots": ("case.json", lambda: _case(_filling("0.5,", case.MAX_BYTES) + "1")),
    "case: nothing but lists": ("case.json", lambda: _case(_filling("[],", case.MAX_BYTES) + "1")),
    "case: nested too deep": ("case.json", lambda: _case("[" * 100_000 + "]" * 100_000)),
    "case: too many slots, as TOML": ("case.toml", lambda: f"buy = [{_filling('1,', case.MAX_BYTES)}]"),
    "street: too many bytes": ("street.toml", lambda: "#" * (parsing.MAX_BYTES + 1)),
    "street: too many homes": ("street.toml", lambda: "[[homes]]\n" * (MAX_HOMES + 1)),
    "home: nested too deep": ("home.toml", lambda: f"devices = {'[' * 100_000}{']' * 100_000}"),
    "home: one endless key": ("home.toml", lambda: _filling("a.", parsing.MAX_BYTES) + "a = 1"),
    "home: the same, inline": ("home.toml", lambda: "x = {" + _filling("a.", parsing.MAX_BYTES) + "a = 1}"),
    "case: too many stays": ("case.json", lambda: _with_stays(case.MAX_BYTES // 50)),
    "home: too many needs": ("home.toml", lambda: _filling("[[car.needs]]\nkwh = 1\n", parsing.MAX_BYTES)),
    "proposal: too many bytes": ("new.toml", lambda: "#" * (parsing.MAX_BYTES + 1)),
    "workbook: too many cells": ("meter.xlsx", lambda: _workbook(_END, _ROW, workbook.MAX_CELLS // 5)),
    "workbook: one endless row": ("meter.xlsx", lambda: _workbook(b"</row>", b"<c/>", 20_000)),
    "workbook: too large unpacked": ("meter.xlsx", lambda: _workbook(b"</sheetData>", b" ", 270 << 20)),
    "workbook: too many formats": (
        "meter.xlsx",
        lambda: _workbook(b"</cellXfs>", b"<xf/>", 10**6, "xl/styles.xml"),
    ),
    "workbook: too many parts": ("meter.xlsx", _many_parts),
}


def oversize(_: Options) -> list[Row]:
    rows = [Row(name) for name in _FILES]
    for row in rows:
        with tempfile.TemporaryDirectory() as folder:
            file, content = _FILES[row.fault]
            make_home(Path(folder), "ours", "state")
            made = content()
            (Path(folder) / file).write_bytes(made.encode() if isinstance(made, str) else made)
            complaint = _complaint(Path(folder) / file)
            row.add([f"limits: {row.fault}: {complaint}"] if complaint else [])
    return rows


def _complaint(path: Path) -> str | None:
    config = ["--config", path.with_name("home.toml")]
    commands = {
        "case": ["plan", path],
        "meter": ["inspect", path],
        "new": ["street", "propose", path, *config],
    }
    arguments = commands.get(path.stem, ["check", *config])
    done = subprocess.run(
        [sys.executable, "-m", "controller", *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        preexec_fn=_confine,
        check=False,
    )
    if done.returncode == 2 and path.name in done.stderr and "Traceback" not in done.stderr:
        return None
    return f"exit status {done.returncode}, with {done.stderr[-100:]!r}"


def _confine() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))
    resource.setrlimit(resource.RLIMIT_CPU, (_CPU_S, _CPU_S))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
