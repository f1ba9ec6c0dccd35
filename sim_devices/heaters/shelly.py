"""A Shelly relay (generation 2 or later) in the supply of a water heater. No I/O."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import msgspec

from sim_devices.device import LIFETIME_WH, Device
from sim_devices.house import House
from sim_devices.options import Options


class ShellyRelay(Device):
    """A switch that flips back by its own timer, which does not survive a power cut."""

    kind = "shelly-relay"
    feeds = "tank"
    protocol = "shelly"
    takes = ("password", "quirks")

    def __init__(self, house: House, clock: Callable[[], float], unit: int, options: Options) -> None:
        super().__init__(house, clock, unit, options)
        assert house.tank
        self.tank = house.tank
        self.config: dict[str, Any] = {"id": 0, "initial_state": "restore_last", "auto_off": False}
        self._set(True, math.inf)

    @property
    def output(self) -> bool:
        return self._on == (self.house.now < self._set_s + self._for_s)

    def restart(self) -> None:
        self.catch_up()
        self._set(
            {"on": True, "restore_last": self.output}.get(self.config["initial_state"], False), math.inf
        )

    def rpc(self, method: str, query: Mapping[str, str]) -> object:
        """Raises KeyError or ValueError for what it does not know."""
        self.catch_up()
        if method == "Shelly.GetDeviceInfo":
            return {
                "id": f"shellyplus1pm-{self.serial}",
                "mac": self.serial,
                "model": "SNSW-001P16EU",
                "gen": 2,
            }
        if method == "Temperature.GetStatus" and query["id"] == "100" and "sensor" in self.options.quirks:
            return {"id": 100, "tC": round(self.tank.celsius, 1)}
        if query["id"] != "0":
            raise KeyError(query["id"])
        if method == "Switch.Set":
            was_on, on = self.output, {"true": True, "false": False}[query["on"]]
            self.write_requests += 1
            if not self.faults.ignore_commands:
                self._set(on, math.inf if self.faults.dead_timer else float(query.get("toggle_after", "inf")))
            return {"was_on": was_on}
        if method == "Switch.SetConfig":
            self.config |= msgspec.json.decode(query["config"], type=dict)
            self.write_requests += 1
            return {"restart_required": False}
        return {"Switch.GetConfig": self.config, "Switch.GetStatus": self._status()}[method]

    def _set(self, on: bool, for_s: float) -> None:
        self._on, self._set_s, self._for_s = on, self.house.now, for_s
        self.house.allow(self.tank, math.inf if on else 0.0, for_s, 0.0 if on else math.inf)

    def _status(self) -> dict[str, Any]:
        status: dict[str, Any] = {"id": 0, "source": "HTTP_in", "output": self.output}
        if self.house.now < self._set_s + self._for_s < math.inf:
            status |= {"timer_started_at": self._set_s, "timer_duration": self._for_s}
        if "no-meter" not in self.options.quirks:
            total_wh = round(LIFETIME_WH + self.tank.taken_wh, 3)
            status |= {"apower": round(self.tank.power_w, 1), "aenergy": {"total": total_wh}}
        return status
