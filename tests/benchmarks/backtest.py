"""A backtest's CPU time, memory and score, beside another installation's: `make backtest-speed`.

Both run at the same time, so that a busy machine slows them alike. Times include starting up.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from tests.support import COOPGRID

LEARN_DAYS = 14


class Run(NamedTuple):
    cpu_s: float
    peak_mib: float
    costs: dict


def side_by_side(commands, case):
    running = []
    for command in commands:
        output = tempfile.TemporaryFile()  # noqa: SIM115
        words = [*command, "backtest", str(case), "--learn-days", str(LEARN_DAYS), "--jobs", "1", "--json"]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        environment.pop("PYTHONPATH", None)  # It would make both run the same code.
        process = subprocess.Popen(words, stdout=output, stderr=subprocess.DEVNULL, env=environment)
        running.append((process, output))
    runs = []
    for process, output in running:
        _, process.returncode, usage = os.wait4(process.pid, 0)
        with output:
            output.seek(0)
            if not process.returncode:
                runs.append(
                    Run(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, json.load(output)["costs"])
                )
    if len(runs) < len(commands):
        sys.exit(f"a backtest of {case} failed; run it by itself to see why")
    return runs


def with_days(path, days, folder):
    """The case cut or repeated to score this many days."""
    case = json.loads(path.read_text())
    slots = round((LEARN_DAYS + days) * 1440 / case["step_minutes"])
    for part in (case, *case["homes"]):
        for key in part.keys() & {"buy", "sell", "load_kw", "pv_kw"}:
            part[key] = (part[key] * (slots // len(part[key]) + 1))[:slots]
    changed = folder / path.name
    changed.write_text(json.dumps(case))
    return changed


def score(runs):
    factory, coopgrid, best = (
        sum(run.costs[name] for run in runs) for name in ("self_consumption", "coopgrid", "hindsight")
    )
    return (factory - coopgrid) / (factory - best)


def figures(runs):
    return f"{sum(r.cpu_s for r in runs):7.1f} s {max(r.peak_mib for r in runs):5.0f} MiB  score {score(runs):.4f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", type=Path, help="JSON cases of more than 14 days")
    parser.add_argument("--against", type=Path, help="another installation's coopgrid command")
    parser.add_argument("--days", type=int, help="score this many days of each case")
    options = parser.parse_args()
    commands, rows = [COOPGRID, *[[options.against]] * bool(options.against)], []
    with tempfile.TemporaryDirectory() as folder:
        for case in options.cases:
            rows.append(
                side_by_side(commands, with_days(case, options.days, Path(folder)) if options.days else case)
            )
            print(f"{case.stem:28}", " | ".join(figures([run]) for run in rows[-1]), flush=True)
    columns = list(zip(*rows, strict=True))
    print(f"{'all':28}", " | ".join(map(figures, columns)))
    if options.against:
        ours, theirs = (sum(run.cpu_s for run in runs) for runs in columns)
        print(f"This takes {ours / theirs:.2f} of the other's CPU time.")


if __name__ == "__main__":
    main()
