"""Where the SunSpec models keep what we read, as (offset, type, scale factor's offset), best first."""

from collections.abc import Sequence

from drivers.chain import Model
from drivers.device import Layout
from drivers.points import Kind

_Places = dict[str, list[tuple[int, Kind, int | None]]]

_INVERTER: _Places = {"inverter_w": [(14, "i16", 15)], "produced_wh": [(24, "acc32", 26)]}
_FLOAT_INVERTER: _Places = {"inverter_w": [(22, "f32", None)], "produced_wh": [(32, "f32", None)]}
_AC_VALUES: _Places = {"inverter_w": [(10, "i16", 116)], "produced_wh": [(19, "u64", 120)]}
_METER: _Places = {
    "grid_w": [(18, "i16", 22)],
    "grid_v": [(7, "i16", 15), (8, "i16", 15)],
    "grid_hz": [(16, "i16", 17)],
    "export_wh": [(38, "acc32", 54)],
    "import_wh": [(46, "acc32", 54)],
}
_FLOAT_METER: _Places = {
    "grid_w": [(28, "f32", None)],
    "grid_v": [(10, "f32", None), (12, "f32", None)],
    "grid_hz": [(26, "f32", None)],
    "export_wh": [(60, "f32", None)],
    "import_wh": [(68, "f32", None)],
}
METERS = dict.fromkeys(range(201, 205), _METER) | dict.fromkeys(range(211, 215), _FLOAT_METER)
INVERTERS: dict[int, _Places] = (
    dict.fromkeys(range(101, 104), _INVERTER)
    | dict.fromkeys(range(111, 114), _FLOAT_INVERTER)
    | {701: _AC_VALUES}
)
STORAGE: dict[int, _Places] = {
    713: {"soc_percent": [(4, "u16", 8)], "capacity_wh": [(2, "u16", 7)]},
    802: {
        "soc_percent": [(11, "u16", 56)],
        "capacity_wh": [(3, "u16", 53)],
        "max_charge_w": [(4, "u16", 54)],
        "max_discharge_w": [(5, "u16", 54)],
        "ceiling_percent": [(9, "u16", 56), (7, "u16", 56)],
        "floor_percent": [(10, "u16", 56), (8, "u16", 56)],
    },
    124: {
        "soc_percent": [(8, "u16", 22)],
        "max_charge_w": [(2, "u16", 18)],
        "max_discharge_w": [(2, "u16", 18)],
        "floor_percent": [(7, "u16", 21)],
    },
    702: {
        "max_charge_w": [(34, "u16", 45), (10, "u16", 45)],
        "max_discharge_w": [(35, "u16", 45), (11, "u16", 45)],
    },
    120: {
        "capacity_wh": [(19, "u16", 20)],
        "max_charge_w": [(23, "u16", 24)],
        "max_discharge_w": [(25, "u16", 26)],
    },
}
# Of a battery inverter with PV of its own.
HYBRID: dict[int, _Places] = {
    **{n: {"inverter_hz": [(16, "u16", 17)], "state": [(38, "u16", None)]} for n in range(101, 104)},
    **{n: {"inverter_hz": [(24, "f32", None)], "state": [(48, "u16", None)]} for n in range(111, 114)},
    701: {"state_701": [(4, "u16", None)]},
    702: {"max_inverter_w": [(26, "u16", 45), (2, "u16", 45)]},
    121: {"max_inverter_w": [(2, "u16", 22)]},
    120: {"max_inverter_w": [(3, "u16", 4)]},
}


def layout_of(models: Sequence[Model], tables: dict[int, _Places]) -> Layout:
    """A repeated model stands in where the one before has no value. A shortened one gives what it has."""
    layout: Layout = {}
    for model in (model for model_id in tables for model in models if model.id == model_id):
        for name, places in tables[model.id].items():
            for offset, kind, factor in places:
                # A scale factor follows its values; the types without one are two registers long.
                if model.reaches(factor or offset + 1):
                    layout.setdefault(name, []).append((model.point(offset, kind, factor),))
    return layout
