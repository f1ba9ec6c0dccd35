"""The flags that say how a user's data file is to be read."""

from collections.abc import Callable
from typing import TypeVar, get_args

import click
import msgspec

from controller.documents.errors import InputError
from controller.documents.file_source import Channel, FileSource, Role

F = TypeVar("F", bound=Callable[..., object])


def _choice(*values: str) -> "click.Choice[str]":
    return click.Choice(values, case_sensitive=False)


def hint_options(command: F) -> F:
    option = click.option
    for add in reversed(
        (
            option("--timezone", metavar="ZONE", help="Zone of stamps that have no offset, such as Europe/Vienna."),
            option("--meter", metavar="ID", help="Meter or home, where the file has several."),
            option("--unit", metavar="UNIT", help="Unit of values that have none, such as Wh, kW or EUR/MWh."),
            option("--channel", type=_choice(*get_args(Channel)), help="What the file's one series is."),
            option("--column", "columns", metavar="NAME=ROLE", multiple=True, help="A channel, start, end or ignore."),
            option("--dates", type=_choice("day-first", "month-first"), help="How to read 01/02/2025."),
            option("--stamps", type=_choice("start", "end"), help="Which end of its interval a stamp marks."),
            option("--decimal", type=_choice("point", "comma"), help="The decimal mark."),
            option("--readings", type=_choice("interval", "counter"), help="Energy per interval or a running total."),
            option("--sheet", metavar="NAME", help="Sheet of a workbook, where several hold readings."),
        )
    ):  # fmt: skip
        command = add(command)
    return command


def file_source(file: str, columns: tuple[str, ...], hints: dict[str, str | None]) -> FileSource:
    roles = {}
    for column in columns:
        name, _, role = column.rpartition("=")
        if not name or role.lower() not in get_args(Role):
            raise InputError(f"--column {column}: write NAME=ROLE, with one of {', '.join(get_args(Role))}")
        roles[name] = role.lower()
    try:
        return msgspec.convert({"path": file, "columns": roles, **hints}, FileSource)
    except msgspec.ValidationError as error:
        raise InputError(str(error)) from None
