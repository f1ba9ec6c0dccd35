"""Has a release write the files that these tests keep: `python -m tests.compat.record PATH/TO/coopgrid`."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

from tests.compat import surface
from tests.compat.street import (
    BUY,
    FIRST_DAY,
    RELEASE,
    SELL,
    START_S,
    STOPPED_AT_HOUR,
    daemon,
    printed,
    run,
    running,
    simulator,
)

STREET = f"""name = "Elm Street"
timezone = "UTC"
currency = "EUR"
slot_minutes = 60
homes = [
    %s
]

[[tariffs]]
buy = {BUY}
sell = {SELL}
wear_per_kwh = 0.02
"""
HOME = """street = "../street.toml"
%s
[network]
host = "127.0.0.1"
port = 0
zeroconf = false
"""
DEVICE = '\n[[devices]]\nurl = "tcp://127.0.0.1:5020"\n'
STEERED = "control = true\nrevert_s = 7200\nlag_s = 0\n\n[battery]\ncapacity_kwh = 5\ncharge_kw = 5\ndischarge_kw = 5\n"


def write_homes(command, folder):
    lines = []
    for name, home in (("Ada", folder / "ada"), ("Bén", folder / "ben")):
        lines.append(printed(command, "init", home, "--name", name)["roster_line"])
        (home / "street.toml").unlink()
    (folder / "street.toml").write_text(STREET % "\n    ".join(lines))
    (folder / "ada/home.toml").write_text(HOME % f"{STEERED}{DEVICE}unit = 1\n{DEVICE}unit = 2\n")
    (folder / "ben/home.toml").write_text(HOME % DEVICE)


def live_and_sign(command, folder):
    """Ada's battery is paused throughout, so that a new simulator arrives at the same counters."""
    with running(command, folder, 0) as live:
        printed(command, "override", "pause", "--for", "3d", "--config", folder / "ada/home.toml")
        live(range(STOPPED_AT_HOUR + 1))
        answers = surface.live_answers(command, folder)
    for home in ("ada", "ben"):
        words = ("statement", "--config", folder / home / "home.toml", "--period", FIRST_DAY, "--json")
        (folder / f"{home}.json").write_text(run(command, *words))
    return answers


def crash_while_holding(command, folder):
    """Leaves the owner's settings of an inverter that has no revert timer."""
    run(command, "init", folder, "--name", "Cleo")
    device = f'{DEVICE}driver = "goodwe"\naccept_no_revert_timer = true\n'
    (folder / "home.toml").write_text((HOME % (STEERED + device)).replace("../", ""))
    bench = {"house": {"load_kw": [0.5], "battery": {}}, "devices": [{"kind": "goodwe"}]}
    with simulator(folder, bench, START_S) as sim, daemon(command, folder) as child:
        child.ask(now=START_S)
        printed(command, "override", "charge", "--power-kw", 1, "--config", folder / "home.toml")
        child.ask(now=START_S)
        assert sim.ask()["commanded"]
        child.kill()


def main(command):
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        written = scratch / "written"
        write_homes(command, written / "street")
        answers = live_and_sign(command, written / "street")
        crash_while_holding(command, written / "crashed")
        run(command, "init", written / "fresh", "--name", "Dan")
        for folder in written.iterdir():
            shutil.rmtree(RELEASE / folder.name, ignore_errors=True)
        left_out = shutil.ignore_patterns("*.log", "*.sock", "bench.json")
        shutil.copytree(written, RELEASE, ignore=left_out, dirs_exist_ok=True)
        calls = surface.file_calls(written / "street", scratch)
        answers |= {name: printed(command, *words) for name, words in calls.items()}
    stored = {
        "flags": surface.flags(command),
        "keys": {name: surface.keys(answer) for name, answer in answers.items()},
        "answers": {name: answers[name] for name in ("check", "statement --slots", "statement FILES")},
    }
    for name, content in stored.items():
        (RELEASE / f"{name}.json").write_text(json.dumps(content, indent=1, ensure_ascii=False) + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
