"""What a `coopgrid` offers to other programs: its commands, their flags, and the keys of their JSON."""

import json
import re

from tests.compat.street import FIRST_DAY, RELEASE, printed, run

INPUTS = RELEASE / "inputs"


def flags(command):
    """For each command, every flag in its help, and whether that takes a value."""
    names = re.findall(r"^  (\w+)  ", run(command, "--help").partition("Commands:")[2], re.MULTILINE)
    found = {}
    for name in ["", *names]:
        options = run(command, *name.split(), "--help").partition("Options:")[2]
        lines = re.findall(r"^  (-[\w-]+(?:, -[\w-]+)*)( \S)?", options, re.MULTILINE)
        found[name] = {flag: bool(value) for spellings, value in lines for flag in spellings.split(", ")}
    return found


def keys(value, path=""):
    """The type at each path, such as `homes[].name`. A null says nothing about its type."""
    if isinstance(value, dict):
        below = [keys(each, f"{path}.{key}".lstrip(".")) for key, each in value.items()]
    else:
        below = [keys(each, f"{path}[]") for each in value] if isinstance(value, list) else []
    kinds = {dict: "object", list: "list", str: "text", bool: "boolean", int: "number", float: "number"}
    found = {path: kinds.get(type(value))} if path else {}
    for more in below:
        found |= {key: kind or found.get(key) for key, kind in more.items()}
    return found


def file_calls(street, scratch):
    """The calls that need no daemon, by name. `street` is the stored one, or a copy."""
    ada = ("--config", street / "ada/home.toml")
    statements = (street / "ada.json", street / "ben.json", "--street", street / "street.toml")
    return {
        "init": ("init", scratch / "new", "--name", "Cleo"),
        "check": ("check", *ada),
        "release": ("release", *ada),
        "statement": ("statement", *ada, "--period", FIRST_DAY),
        "statement --slots": ("statement", *ada, "--period", FIRST_DAY, "--slots"),
        "statement FILES": ("statement", *statements, "--invoice", "5.00"),
        "inspect prices": ("inspect", INPUTS / "prices.csv"),
        "inspect meter": ("inspect", INPUTS / "meter.csv"),
        "plan": ("plan", INPUTS / "case.json"),
        "backtest": ("backtest", INPUTS / "days.json", "--learn-days", 2),
        "demo": ("demo", INPUTS / "case.json"),
    }


def live_answers(command, street):
    """What the commands print while the street runs."""
    config = street / "ada/home.toml"
    url = re.search(r"tcp://[\d.:]+", config.read_text())[0]
    return {
        "status": printed(command, "status", "--config", config),
        "probe": printed(command, "probe", url),
    }


def recorded(name):
    return json.loads((RELEASE / f"{name}.json").read_text())


def lost_keys(call, answer):
    """The release's keys that this answer lacks, or gives another type. None may stand for any value."""
    now = keys(answer)
    return [
        path
        for path, kind in recorded("keys")[call].items()
        if path not in now or (kind and now[path] and now[path] != kind)
    ]
