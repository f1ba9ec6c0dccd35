"""What is published: the state, and the discovery messages that describe it to Home Assistant."""

from typing import Any

import msgspec

from controller.core.control.overrides import CAR_KINDS
from controller.core.home.status import CarStatus, Status, TankStatus
from controller.panel.figures import present_slot

_MAX_STATE_CHARS = 255
"""Home Assistant refuses a longer state."""

_POWER = {"device_class": "power", "unit_of_measurement": "kW", "state_class": "measurement"}
_ENERGY = {"device_class": "energy", "unit_of_measurement": "kWh", "state_class": "total_increasing"}
_PERCENT = {"unit_of_measurement": "%", "state_class": "measurement"}
_CELSIUS = {"device_class": "temperature", "unit_of_measurement": "°C", "state_class": "measurement"}
_BUTTONS = {
    "pause": "Pause for an hour",
    "hold": "Hold for an hour",
    "charge": "Charge for an hour",
    "discharge": "Discharge for an hour",
    "observe": "Only observe for an hour",
    "car_now": "Charge the car now",
    "car_skip": "Do not charge the car tonight",
    "clear": "End overrides",
}


def state(status: Status) -> dict[str, Any]:
    slot, month = present_slot(status), status.month
    live = msgspec.structs.asdict(status.live)
    reserve = next((o.reserve_percent for o in status.overrides if o.kind == "reserve"), 0)
    return {
        "time_s": status.time_s,
        "mode": status.mode,
        "summary": status.summary,
        **{key: None if value is None else round(value, 3) for key, value in live.items()},
        "buy_price": round(slot.buy, 5) if slot else None,
        "sell_price": round(slot.sell, 5) if slot else None,
        "month_payment": month.payment_cents / 100 if month else None,
        "month_saving": month.saving_cents / 100 if month else None,
        "neighbours_taking_part": sum(neighbour.taking_part for neighbour in status.neighbours),
        "override": next((o.kind for o in status.overrides if o.kind not in ("reserve", *CAR_KINDS)), "off"),
        "storm_reserve_percent": reserve,
        "problems": status.problems,
        **_flat("car", status.car),
        **_flat("tank", status.tank),
    }


def _flat(name: str, part: CarStatus | TankStatus | None) -> dict[str, Any]:
    return {
        f"{name}_{key}": round(value, 3) if isinstance(value, float) else value
        for key, value in (msgspec.structs.asdict(part) if part else {}).items()
        if key != "planned_kw"
    }


def discovery(status: Status, home_id: str, root: str, allow_control: bool) -> dict[str, bytes]:
    """Each entity's message by `component/node/object`. An empty one removes what does not apply."""
    node = f"coopgrid_{home_id}"
    price = {"unit_of_measurement": f"{status.currency}/kWh", "state_class": "measurement"}
    money = {"device_class": "monetary", "unit_of_measurement": status.currency} if status.currency else {}
    battery = status.has_battery
    controls = battery and allow_control
    messages = {}

    def add(component: str, key: str, name: str, applies: bool, **options: object) -> None:
        config = {
            "name": name,
            "unique_id": f"{node}_{key}",
            "availability_topic": f"{root}/availability",
            "device": {"identifiers": [node], "name": status.name, "model": "coopgrid"},
            "origin": {"name": "coopgrid"},
            **options,
        }
        messages[f"{component}/{node}/{key}"] = msgspec.json.encode(config) if applies else b""

    def sensor(key: str, name: str, applies: bool, kind: dict[str, str], filters: str = "") -> None:
        template = f"{{{{ value_json.{key}{filters} }}}}"
        add("sensor", key, name, applies, state_topic=f"{root}/state", value_template=template, **kind)

    sensor("summary", "Activity", True, {}, f"[:{_MAX_STATE_CHARS}]")
    sensor("mode", "Mode", True, {})
    sensor("grid_kw", "Grid power", True, _POWER)
    sensor("load_kw", "Home power", True, _POWER)
    sensor("pv_kw", "Solar power", True, _POWER)
    sensor("import_kwh", "Grid import", True, _ENERGY)
    sensor("export_kwh", "Grid export", True, _ENERGY)
    sensor("pv_kwh", "Solar energy", True, _ENERGY)
    sensor("buy_price", "Buy price", True, price)
    sensor("sell_price", "Sell price", True, price)
    sensor("month_payment", "Payment this month", True, money)
    sensor("month_saving", "Saving this month", True, money)
    sensor("neighbours_taking_part", "Neighbours taking part", True, {"state_class": "measurement"})
    sensor("battery_kw", "Battery power", battery, _POWER)
    sensor("charge_percent", "Charge level", battery, {"device_class": "battery", **_PERCENT})
    sensor("reserve_percent", "Reserve", battery, _PERCENT)
    sensor("charged_kwh", "Battery charged", battery, _ENERGY)
    sensor("discharged_kwh", "Battery discharged", battery, _ENERGY)
    car, tank = status.car is not None, status.tank is not None
    sensor("override", "Override", battery or car or tank, {})
    sensor("car_summary", "Car", car, {}, f"[:{_MAX_STATE_CHARS}]")
    sensor("car_power_kw", "Car power", car, _POWER)
    sensor("car_needed_kwh", "Car still needs", car, {"device_class": "energy", "unit_of_measurement": "kWh"})
    sensor("tank_summary", "Hot water", tank, {}, f"[:{_MAX_STATE_CHARS}]")
    sensor("tank_power_kw", "Heater power", tank, _POWER)
    sensor("tank_temperature_c", "Water temperature", tank, _CELSIUS)
    sensor("tank_heat_percent", "Hot water left", tank, _PERCENT)
    add(
        "binary_sensor",
        "problem",
        "Problem",
        True,
        device_class="problem",
        state_topic=f"{root}/state",
        value_template="{{ 'ON' if value_json.problems else 'OFF' }}",
        json_attributes_topic=f"{root}/state",
        json_attributes_template="{{ {'problems': value_json.problems} | tojson }}",
    )
    for kind, name in _BUTTONS.items():
        press = f'{{"kind": "{kind}"}}'
        for_all = kind in ("pause", "observe", "clear") and (car or tank)
        applies = allow_control and (car if kind in CAR_KINDS else battery or for_all)
        add("button", kind, name, applies, command_topic=f"{root}/override", payload_press=press)
    add(
        "number",
        "storm_reserve_percent",
        "Storm reserve for a day",
        controls,
        command_topic=f"{root}/override",
        command_template='{"kind": "reserve", "minutes": 1440, "reserve_percent": {{ value }} }',
        state_topic=f"{root}/state",
        value_template="{{ value_json.storm_reserve_percent }}",
        min=0,
        max=100,
        step=1,
        mode="box",
        unit_of_measurement="%",
    )
    return messages
