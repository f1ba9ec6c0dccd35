"""Reads a JSON or TOML file into typed settings, with errors that name the key and the fix."""

import difflib
import functools
import json
import math
import re
import tomllib
from collections.abc import Hashable
from datetime import date
from pathlib import Path
from typing import Any, TypeVar, cast

import msgspec
from msgspec import inspect as kinds

from controller.documents.errors import InputError
from controller.documents.syntax_hints import fix_for
from controller.documents.text import decode, read_bytes

T = TypeVar("T")
MAX_BYTES = 1 << 20
MAX_DEPTH = 20
_MAX_MARKS = 500_000
_MAX_VALUES = {"JSON": 10_000_000, "TOML": 1_000_000}
_INDEX = r"\[\d+\]"
_DEEP_KEY = r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){50}"""


class _BadValue(ValueError):
    """A value that its key cannot take. The message names the place and the fix."""


class _UnknownKey(_BadValue):
    """A key that its table lacks, and that an enclosing table may have."""

    def __init__(self, place: str, key: str, fix: str) -> None:
        super().__init__(f"{place} is not a known key; {fix}")
        self.place, self.key = place, key


def load(path: Path, shape: type[T], limit_bytes: int = MAX_BYTES) -> T:
    return convert(parse(path, limit_bytes), shape, str(path))


def parse(path: Path, limit_bytes: int = MAX_BYTES) -> Any:
    """The file as plain lists and dictionaries. Its content says whether it is JSON or TOML."""
    text = decode(read_bytes(path, limit_bytes), str(path))
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    form = "JSON" if text.lstrip().startswith("{") or path.suffix.lower() == ".json" else "TOML"
    _check_size(text, form, path)
    try:
        return json.loads(text, object_pairs_hook=_without_repeats) if form == "JSON" else tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: nested more than {MAX_DEPTH} deep") from None
    except ValueError as error:
        fix = fix_for(error, text, form)
        raise InputError(f"{path}: not valid {form}: {error}{f'; {fix}' if fix else ''}") from None


def _check_size(text: str, form: str, path: Path) -> None:
    """Refuse, before parsing, what would take minutes or all the memory to parse."""
    if text.count(",") > _MAX_VALUES[form]:
        raise InputError(f"{path}: more than the limit of {_MAX_VALUES[form]:,} values in {form}; shorten it")
    if sum(map(text.count, "{[=\"'")) > _MAX_MARKS:
        raise InputError(f"{path}: more than the limit of {_MAX_MARKS:,} brackets and quotes; shorten it")
    if form == "TOML" and re.search(_DEEP_KEY, text):
        raise InputError(f"{path}: nested more than {MAX_DEPTH} deep")


def convert(data: Any, shape: type[T], name: str) -> T:
    try:
        return msgspec.convert(_fit(data, _kind_of(cast(Hashable, shape)), ""), shape)
    except _BadValue as error:
        raise InputError(f"{name}: {error}") from None
    except msgspec.ValidationError as error:
        what, _, place = str(error).partition(" - at `$")
        place = place.strip("`.")
        raise InputError(f"{name}: {place + ': ' if place else ''}{what}") from None


@functools.cache
def _kind_of(shape: Any) -> kinds.Type:
    return kinds.type_info(shape)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} appears twice in one object; keep one")
        table[key] = value
    return table


def _shown(value: Any) -> str:
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "a table"
    if isinstance(value, int) and value.bit_length() > 128:
        return "too large"
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= 40 else text[:37] + "..."


def _fit(value: Any, kind: kinds.Type, place: str) -> Any:
    """Check what msgspec would explain badly, and fold the letter case of keys and choices."""
    match kind:
        case kinds.Metadata():
            return _fit(value, kind.type, place)
        case kinds.UnionType():
            return _fit_union(value, kind, place)
        case kinds.DateType():
            return _fit_date(value, place)
        case kinds.FloatType() | kinds.IntType():
            return _fit_number(value, kind, place)
        case kinds.StrType() if isinstance(value, str) and re.search("[\ud800-\udfff\0]", value):
            raise _BadValue(f"{place} holds a character that is not text; remove it")
        case kinds.LiteralType():
            return _fit_choice(value, kind, place)
        case kinds.ListType() | kinds.VarTupleType() if not isinstance(value, tuple):
            return _fit_list(value, kind, place)
        case kinds.StrType() if not isinstance(value, str):
            raise _BadValue(f"{place} is {_shown(value)}; use text in quotes")
        case kinds.BoolType() if not isinstance(value, bool):
            raise _BadValue(f"{place} is {_shown(value)}; use true or false, without quotes")
        case kinds.DictType() if isinstance(value, dict):
            return {key: _fit(item, kind.value_type, f"{place}.{key}") for key, item in value.items()}
        case kinds.StructType():
            return _fit_table(value, kind, place)
    return value


def _fit_union(value: Any, kind: kinds.UnionType, place: str) -> Any:
    if value is None and kind.includes_none:
        return None
    options = [option for option in kind.types if not isinstance(option, kinds.NoneType)]
    fitting = [option for option in options if _looks_like(value, option)]
    if fitting or len(options) == 1:
        return _fit(value, (fitting or options)[0], place)
    if all(wanted := list(map(_described, options))):
        raise _BadValue(f"{place} is {_shown(value)}; use {' or '.join(wanted)}")
    return value


def _fit_choice(value: Any, kind: kinds.LiteralType, place: str) -> Any:
    typed = str(value).strip().casefold()
    for choice in kind.values:
        if str(choice).casefold() == typed or (type(value) is float and value == choice):
            return choice
    raise _BadValue(f"{place} is {_shown(value)}; use one of {', '.join(map(str, kind.values))}")


def _fit_list(value: Any, kind: kinds.ListType | kinds.VarTupleType, place: str) -> list[Any]:
    if not isinstance(value, list):
        of_tables = isinstance(value, dict) and _looks_like(value, kind.item_type)
        heading = f", or in TOML the heading [[{re.sub(_INDEX, '', place)}]]" if of_tables else ""
        raise _BadValue(f"{place} is {_shown(value)}; use a list in square brackets{heading}")
    if kind.max_length is not None and len(value) > kind.max_length:
        raise _BadValue(f"{place} has {len(value)} entries; the limit is {kind.max_length}")
    if kind.min_length is not None and len(value) < kind.min_length:
        raise _BadValue(f"{place} has {len(value)} entries; give at least {kind.min_length}")
    if _all_fit(value, kind.item_type):
        return value
    return [_fit(item, kind.item_type, f"{place}[{i}]") for i, item in enumerate(value)]


def _all_fit(values: list[Any], kind: kinds.Type) -> bool:
    """The quick way through a long series of numbers: only its extremes can be out of range."""
    if not (isinstance(kind, kinds.FloatType) and values and set(map(type, values)) <= {int, float}):
        return False
    try:
        _fit_number(min(values), kind, "")
        _fit_number(max(values), kind, "")
    except _BadValue:
        return False
    return not math.isnan(sum(values))


def _looks_like(value: Any, kind: kinds.Type) -> bool:
    if isinstance(kind, kinds.Metadata):
        return _looks_like(value, kind.type)
    if isinstance(value, dict):
        return isinstance(kind, kinds.StructType | kinds.DictType)
    if isinstance(value, list):
        return isinstance(kind, kinds.ListType | kinds.VarTupleType)
    if isinstance(kind, kinds.LiteralType):
        return str(value).strip().casefold() in (str(choice).casefold() for choice in kind.values)
    if isinstance(value, str):
        return isinstance(kind, kinds.StrType)
    return type(value) in (int, float) and isinstance(kind, kinds.FloatType | kinds.IntType)


def _described(kind: kinds.Type) -> str:
    """What to write for this kind of value; empty for one that only msgspec can judge."""
    match kind:
        case kinds.Metadata():
            return _described(kind.type)
        case kinds.FloatType() | kinds.IntType():
            return "a number without quotes"
        case kinds.StrType():
            return "text in quotes"
        case kinds.LiteralType():
            return " or ".join(map(_shown, kind.values))
        case kinds.ListType() | kinds.VarTupleType():
            return "a list in square brackets"
        case kinds.StructType() | kinds.DictType():
            return "a table of keys and values"
    return ""


def _fit_date(value: Any, place: str) -> date:
    try:
        return date.fromisoformat(str(value).strip() if isinstance(value, str | date) else "")
    except ValueError:
        raise _BadValue(f"{place} is {_shown(value)}; use a date like 2026-03-01, with no time") from None


def _fit_number(value: Any, kind: kinds.FloatType | kinds.IntType, place: str) -> float:
    if type(value) not in (int, float) or abs(value) > 1e300 or math.isnan(value):
        quoted = ", without quotes" if isinstance(value, str) else ""
        raise _BadValue(f"{place} is {_shown(value)}; use a finite number{quoted}")
    number: float = value
    if isinstance(kind, kinds.IntType):
        if number != int(number):
            raise _BadValue(f"{place} is {number}; use a whole number")
        number = int(number)
    if (
        (kind.ge is not None and number < kind.ge)
        or (kind.gt is not None and number <= kind.gt)
        or (kind.le is not None and number > kind.le)
        or (kind.lt is not None and number >= kind.lt)
    ):
        bounds = (("at least", kind.ge), ("above", kind.gt), ("at most", kind.le), ("below", kind.lt))
        wanted = " and ".join(f"{word} {bound:.12g}" for word, bound in bounds if bound is not None)
        percent = f" ({number:g} % is {number / 100:g})" if kind.le == 1 and 1 < number <= 100 else ""
        raise _BadValue(f"{place} is {_shown(number)}; use a value that is {wanted}{percent}")
    return number


def _fit_table(value: Any, kind: kinds.StructType, place: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise _BadValue(f"{place or 'the top level'} is {_shown(value)}; use a table of keys and values")
    fields = {field.encode_name.casefold(): field for field in kind.fields}
    prefix = f"{place}." if place else ""
    table: dict[str, Any] = {}
    for key, item in value.items():
        folded = key.strip().casefold()
        field = fields.get(folded)
        if field is None:
            if not kind.forbid_unknown_fields:
                table[key] = item
                continue
            close = difflib.get_close_matches(folded[:100], fields, n=1)
            fix = f"did you mean {close[0]}?" if close else f"the keys here are {', '.join(fields)}"
            raise _UnknownKey(prefix + key[:100], folded, fix)
        if field.encode_name in table:
            raise _BadValue(f"{prefix}{field.encode_name} is given twice; keep one")
        if item is None and not field.required and not getattr(field.type, "includes_none", False):
            continue  # Programs write null for a key that they leave to its default.
        try:
            table[field.encode_name] = _fit(item, field.type, prefix + field.encode_name)
        except _UnknownKey as error:
            # In TOML, a key added at the end of the file falls into the last table.
            if error.key not in fields or error.key in (name.strip().casefold() for name in value):
                raise
            home = f"up into {place}" if place else "to the top of the file, above the first table"
            raise _BadValue(f"{error.place} is not a known key here; move it {home}") from None
    for field in kind.fields:
        if field.required and field.encode_name not in table:
            raise _BadValue(f"{prefix}{field.encode_name} is missing; add it")
    return table
