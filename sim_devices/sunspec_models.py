"""SunSpec models as registers. Offsets count from a model's ID register, as in the standard's tables."""

from collections.abc import Iterable
from functools import cache

from sim_devices.device import Device
from sim_devices.house import State
from sim_devices.registers import Registers, Type

# Each model with no point implemented, as runs of "not implemented" patterns.
_PATTERNS = {"u": [0xFFFF], "i": [0x8000], "z": [0], "f": [0x7FC0, 0]}
_BLANK = {
    103: "u4 i1 u6 i3 u1 i7 z2 i1 u1 i1 u1 i8 u14",
    113: "f23 u14",
    120: "u2 i1 u1 i6 u1 i6 u1 i1 u1 i1 u1 i1 u1 i2",
    121: "u2 i1 u3 i4 u1 i4 u5 i10",
    122: "u3 z24 i2 u1 i1 u4 z4 u4 i1",
    123: "u8 i1 u4 i3 u5 i3",
    124: "u10 i2 u4 i8",
    160: "i4 u4" + " u1 z8 u3 z2 u2 i1 u3" * 4,
    203: "i36 z16 i1 z16 i1 z32 i1 u2",
    213: "f61 u2",
    701: "u8 i5 u20 i11 u18 i5 u18 i5 u21 i10 z32",
    702: "u43 i7",
    704: "u22 i1 z1 i1 z1 i2 u8 i1 z1 i1 z1 i2 u9 i6 u8",
    713: "u5 i2",
    714: "u3 i2 u8 i5" + " u2 z8 i1 u1 i1 u8 i1 u3" * 2,
}
BATTERY_VOLTS = 400.0


@cache
def _blank_words(layout: str) -> list[int]:
    return [word for run in layout.split() for word in _PATTERNS[run[0]] * int(run[1:])]


def scale_for(peak: float, finest: int = 0) -> int:
    """The finest scale factor at which `peak` fits a signed register."""
    while abs(peak) > 32_766 * 10.0**finest:
        finest += 1
    return finest


class Model(Registers):
    """One model by offset, with every point "not implemented" until it is put in."""

    def __init__(self, model_id: int, layout: str | None = None, coarser: int = 0) -> None:
        super().__init__()
        words = _blank_words(layout or _BLANK[model_id])
        self.update(enumerate([model_id, len(words), *words]))
        self._coarser = coarser

    def scaled(self, scale_at: int, scale: int, type_: Type, points: dict[int, float]) -> None:
        self.put(scale_at, "i16", scale)
        for offset, value in points.items():
            raw = value / 10.0**scale
            self.put(offset, type_, raw % 2**32 if type_ == "u32" else raw)

    def live(self, scale_at: int, scale: int, type_: Type, points: dict[int, float]) -> None:
        """Measurements: their scale factor grows if they outgrow it, and may change as a fault."""
        if type_ in ("i16", "u16"):
            scale = scale_for(max(map(abs, points.values())), scale)
        self.scaled(scale_at, scale + self._coarser, type_, points)

    def floats(self, points: dict[int, float]) -> None:
        for offset, value in points.items():
            self.put(offset, "f32", value)


def measuring(device: Device, model_id: int, like: int | None = None) -> Model:
    """A model of measurements. With the fault on, its scale factors keep changing between requests."""
    # The pattern never repeats, so no polling cycle can keep meeting the same factor.
    coarser = device.reads.bit_count() % 2 if device.faults.changing_scale_factors else 0
    return Model(model_id, _BLANK[like or model_id], coarser)


def chain(base: int, models: Iterable[Model]) -> Registers:
    registers = Registers()
    registers.text(base, 2, "SunS")
    at = base + 2
    for model in models:
        registers.update({at + offset: word for offset, word in model.items()})
        at += len(model)
    registers.update({at: 0xFFFF, at + 1: 0})
    return registers


def unknown(count: int) -> list[Model]:
    """Vendor models that no client knows, 20 registers each."""
    return [Model(64_900 + number, "z18") for number in range(count)]


def common(maker: str, name: str, serial: str, unit: int, *, padded: bool = True) -> Model:
    model = Model(1, "z65 i1" if padded else "z65")
    model.text(2, 16, maker)
    model.text(18, 16, name)
    model.text(42, 8, "1.0")
    model.text(50, 16, serial)
    model.put(66, "u16", unit)
    return model


def _phases(device: Device, first: int, value: float, width: int = 1) -> dict[int, float]:
    return {first + phase * width: value for phase in range(device.options.phases)}


def meter(device: Device, seen: State, *, export_positive: bool = False) -> Model:
    house, phases = device.house, device.options.phases
    watts = -seen.grid_w if export_positive else seen.grid_w
    volts, hertz, amps = device.volts(seen), device.hertz(seen), abs(watts) / 230
    if device.options.floats:
        model = measuring(device, 210 + phases, like=213)
        model.floats({2: amps, 10: volts, 26: hertz, 28: watts, 60: seen.export_wh, 68: seen.import_wh})
        model.floats(_phases(device, 4, amps / phases, 2) | _phases(device, 12, volts, 2))
        model.floats(_phases(device, 30, watts / phases, 2))
        model.put(124, "u32", 0)
        return model
    scale = scale_for(max(house.load_peak_w + house.charge_max_w, house.pv_peak_w + house.discharge_max_w))
    model = measuring(device, 200 + phases, like=203)
    model.live(6, scale - 2, "i16", {2: amps} | _phases(device, 3, amps / phases))
    model.live(15, -1, "i16", {7: volts} | _phases(device, 8, volts))
    model.live(17, -2, "i16", {16: hertz})
    model.live(22, scale, "i16", {18: watts} | _phases(device, 19, watts / phases))
    model.live(54, min(scale - 1, 0), "u32", {38: seen.export_wh, 46: seen.import_wh})
    model.put(105, "u32", 0)
    return model


def inverter(device: Device, seen: State) -> Model:
    """Model 101, 103, 111 or 113. A hybrid's power is PV and battery together."""
    phases = device.options.phases
    watts = seen.pv_w + (seen.battery_w if device.has_battery else 0.0)
    made_wh = seen.pv_wh + (device.house.discharged_wh if device.has_battery else 0.0)
    volts, hertz, amps = device.volts(seen), device.hertz(seen), abs(watts) / 230
    status = 4 if watts > 0 else 2
    if device.options.floats:
        model = measuring(device, 110 + phases, like=113)
        model.floats({2: amps, 22: watts, 24: hertz, 32: made_wh, 38: watts, 40: 35.0})
        model.floats(_phases(device, 4, amps / phases, 2) | _phases(device, 16, volts, 2))
        model.put(48, "u16", status)
        model.put(50, "u32", 0, 0)
        return model
    scale = scale_for(device.rated_w)
    model = measuring(device, 100 + phases, like=103)
    model.live(6, scale - 2, "u16", {2: amps} | _phases(device, 3, amps / phases))
    model.live(13, -1, "u16", _phases(device, 10, volts))
    model.live(15, scale, "i16", {14: watts})
    model.live(17, -2, "u16", {16: hertz})
    model.live(26, 0, "u32", {24: made_wh})
    model.live(32, scale, "i16", {31: watts})
    model.scaled(37, 0, "i16", {33: 35})
    model.put(38, "u16", status)
    model.put(40, "u32", 0, 0)
    return model


def nameplate(device: Device) -> Model:
    house = device.house
    model = Model(120)
    storage = device.has_battery and house.capacity_wh > 0
    model.put(2, "u16", 82 if storage else 4)
    scale = scale_for(device.rated_w)
    model.scaled(4, scale, "u16", {3: device.rated_w})
    if storage:
        model.scaled(20, scale_for(house.capacity_wh / 2), "u16", {19: house.capacity_wh})
        model.scaled(24, scale, "u16", {23: house.charge_max_w})
        model.scaled(26, scale, "u16", {25: house.discharge_max_w})
    return model


def full_rate_w(device: Device) -> float:
    """WChaMax as a client reads it, which is the base of the rates in model 124."""
    watts = max(device.house.charge_max_w, device.house.discharge_max_w)
    return round(watts, -scale_for(watts))


def storage(device: Device, seen: State) -> Model:
    """Model 124, without its settings."""
    model = Model(124)
    model.scaled(18, scale_for(full_rate_w(device)), "u16", {2: full_rate_w(device)})
    model.scaled(19, 0, "u16", {3: 100, 4: 100})
    model.scaled(22, -2, "u16", {8: device.percent(seen)})
    model.put(11, "u16", 3 if seen.battery_w > 0 else 4 if seen.battery_w < 0 else 6)
    model.put(21, "i16", -2)
    model.put(25, "i16", -2)
    return model
