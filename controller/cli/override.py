"""`coopgrid override`: the owner's say over the battery and the car."""

import re
import time
from pathlib import Path
from typing import get_args

import click

from controller.cli.configured import config_option
from controller.cli.output import json_option, print_json
from controller.cli.status import ask_daemon, say
from controller.core.control.overrides import CAR_KINDS, MAX_MINUTES, Kind, Request
from controller.core.home.status import Status
from controller.documents.errors import InputError
from controller.documents.parsing import convert
from controller.panel import sentences

_WAIT_S, _ASK_EVERY_S = 12.0, 0.2  # A cycle comes at least every 10 s.
_MINUTES = {"d": 1440, "h": 60, "m": 1}
_PART = r"(\d{1,9}(?:\.\d{1,9})?) *(d(?:ays?)?|h(?:ours?)?|m(?:in(?:ute)?s?)?) *"


def _minutes(duration: str) -> float:
    text = duration.strip().lower()
    if not re.fullmatch(f"(?:{_PART})+", text):
        raise InputError(f"--for is {duration!r}; give a time with its unit, such as 45m, 2h, 1h30m or 3d")
    minutes = sum(float(count) * _MINUTES[unit[0]] for count, unit in re.findall(_PART, text))
    if not 0 < minutes <= MAX_MINUTES:
        raise InputError(f"--for is {duration!r}; use more than 0m and at most {MAX_MINUTES // 1440}d")
    return minutes


def _once_acted_on(config_path: Path, request: Request) -> Status:
    from controller.panel.local import PENDING

    status, deadline_s = ask_daemon(config_path, request), time.monotonic() + _WAIT_S
    while status.summary == PENDING and time.monotonic() < deadline_s:
        time.sleep(_ASK_EVERY_S)
        try:
            status = ask_daemon(config_path)
        except click.ClickException:
            break  # The override is stored all the same.
    return status


@click.command()
@click.argument(
    "kind", type=click.Choice([*get_args(Kind), *CAR_KINDS, "clear"], case_sensitive=False), metavar="KIND"
)
@click.option("--for", "duration", default="1h", show_default=True, help="How long: 45m, 2h, 1h30m, 3d.")
@click.option("--power-kw", type=float, help="For charge and discharge.  [default: full power]")
@click.option("--reserve-percent", type=float, help="For reserve: the charge level to keep.")
@click.option("--kwh", type=float, help="For car_need: how much more the car is to get.")
@config_option
@json_option
def command(
    kind: str,
    duration: str,
    power_kw: float | None,
    reserve_percent: float | None,
    kwh: float | None,
    config_path: Path,
    as_json: bool,
) -> None:
    """Overrule the plan for a while.

    \b
    KIND is one of:
      hold       neither charge nor discharge
      charge     charge, from the grid if need be
      discharge  discharge, down to the reserve
      pause      leave each device to itself
      observe    watch, and do not steer
      reserve    keep charge for a power cut; stands beside any of the above
      car_now    charge the car at once, until it leaves
      car_skip   not tonight: leave out the car's next need
      car_need   give the car --kwh more, within --for
      clear      end all overrides
    """
    given = {
        "kind": kind,
        "minutes": _minutes(duration),
        "power_kw": power_kw,
        "reserve_percent": reserve_percent,
        "kwh": kwh,
    }
    try:
        request = convert(given, Request, f"override {kind}")
    except InputError as error:
        as_flags = re.sub(r"\b(power|reserve)_(kw|percent)\b", r"--\1-\2", str(error))
        raise InputError(re.sub(r"\bkwh\b", "--kwh", as_flags)) from None
    status = _once_acted_on(config_path, request)
    if as_json:
        print_json(status)
        return
    for active in status.overrides:
        say(f"Asked for: {sentences.override(status, active)}.")
    if not status.overrides:
        say("No override is in force.")
    say(
        f"Now: {status.car.summary if kind in CAR_KINDS and status.car else sentences.sentence(status.summary)}"
    )
