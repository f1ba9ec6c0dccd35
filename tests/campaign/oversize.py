"""Files past the stated limits. The real command must refuse each within seconds and 1 GiB."""

import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from controller.config import case
from controller.config.starter import make_home
from controller.core.home.street import MAX_HOMES
from controller.documents import parsing
from tests.campaign.table import Options, Row

_MEMORY_BYTES = 1 << 30
_CPU_S = 10
_HOME = '{"name": "a", "load_kw": [1]}'


def _case(buy: str = "1", homes: str = _HOME) -> str:
    return f'{{"step_minutes": 60, "sell": [0], "buy": [{buy}], "homes": [{homes}]}}'


def _filling(item: str, size_bytes: int) -> str:
    return item * ((size_bytes - 200) // len(item))


_FILES: dict[str, tuple[str, Callable[[], str]]] = {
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
}


def oversize(_: Options) -> list[Row]:
    rows = [Row(name) for name in _FILES]
    for row in rows:
        with tempfile.TemporaryDirectory() as folder:
            file, content = _FILES[row.fault]
            make_home(Path(folder), "ours", "state")
            (Path(folder) / file).write_text(content())
            complaint = _complaint(Path(folder) / file)
            row.add([f"limits: {row.fault}: {complaint}"] if complaint else [])
    return rows


def _complaint(path: Path) -> str | None:
    arguments = ["plan", path] if path.stem == "case" else ["check", "--config", path.with_name("home.toml")]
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
