"""`dataclasses.replace`, five times as quick for plain records. Each cycle copies a battery several times."""

import dataclasses
from typing import TYPE_CHECKING

__all__ = ["replace"]

if TYPE_CHECKING:
    from dataclasses import replace
else:

    def replace(record, /, **changes):
        kind = type(record)
        if hasattr(kind, "__post_init__") or hasattr(kind, "__slots__"):
            return dataclasses.replace(record, **changes)
        values = record.__dict__ | changes
        if len(values) != len(kind.__dataclass_fields__):  # a cached property, or an unknown name
            return dataclasses.replace(record, **changes)
        copy = object.__new__(kind)
        object.__setattr__(copy, "__dict__", values)
        return copy
