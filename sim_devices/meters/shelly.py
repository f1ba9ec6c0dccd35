"""Shelly Pro 3EM. It counts each phase by itself, and its counters move once a minute."""

import hashlib
from urllib.request import parse_http_list, parse_keqv_list

from sim_devices.house import State
from sim_devices.text_meters import WebMeter

PASSWORD = "bench"
_REALM = "shellypro3em-0cb815fc0001"


def _sha256(*parts: str | None) -> str:
    return hashlib.sha256(":".join(map(str, parts)).encode()).hexdigest()


class Pro3em(WebMeter):
    """PV feeds phase A and all else hangs on phase B, so both counters run while the sun covers the load."""

    kind = "shelly-pro-3em"
    takes = ("reversed", "login_needed")

    def get(self, path: str, authorization: str) -> tuple[int, dict[str, str], object]:
        seen = self.seen()
        nonce = f"{int(seen.now // 3600):x}"
        if self.options.login_needed and not _is_logged_in(path, authorization, nonce):
            challenge = f'Digest qop="auth", realm="{_REALM}", nonce="{nonce}", algorithm=SHA-256'
            return 401, {"WWW-Authenticate": challenge}, {}
        if path != "/rpc/Shelly.GetStatus":
            return 404, {}, {}
        counted = self._at_the_minute(seen)
        # All that the roof made went out on A. What was not exported came back on B.
        pv_wh, export_wh = counted.pv_wh, counted.export_wh
        both_wh = 0.0 if self.options.reversed or self.house.capacity_wh else max(pv_wh - export_wh, 0.0)
        phases_w = {"a": -seen.pv_w, "b": seen.grid_w + seen.pv_w, "c": 0.0}
        em: dict[str, object] = {"id": 0, "n_current": None, "total_act_power": round(seen.grid_w, 3)}
        for phase, watts in phases_w.items():
            em |= {f"{phase}_act_power": round(watts, 1), f"{phase}_voltage": self.volts(seen)}
            em[f"{phase}_freq"] = self.hertz(seen)
        emdata = {
            "id": 0,
            "total_act": round(counted.import_wh + both_wh, 2),
            "total_act_ret": round(export_wh + both_wh, 2),
        }
        return 200, {}, {"em:0": em, "emdata:0": emdata, "sys": {"mac": "0CB815FC0001", "unixtime": None}}

    def _at_the_minute(self, seen: State) -> State:
        return seen if self.faults.meter_lost else self.measured(self.faults.lag_s + seen.now % 60)


def _is_logged_in(path: str, authorization: str, nonce: str) -> bool:
    try:
        given = parse_keqv_list(parse_http_list(authorization.removeprefix("Digest ")))
    except (ValueError, IndexError):
        return False
    secret, request = _sha256("admin", _REALM, PASSWORD), _sha256("GET", path)
    return given.get("response") == _sha256(
        secret, nonce, given.get("nc"), given.get("cnonce"), "auth", request
    )
