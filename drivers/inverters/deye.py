"""Deye and Sunsynk hybrids, which are only read."""

from drivers.device import Device, Layout
from drivers.points import Point

_OWN_PORT, _CLAMP = 169, 172


class Deye(Device):
    """A single-phase model measures its own grid port, and the whole house only if a clamp is fitted."""

    _has_clamp = False

    async def find_layout(self) -> Layout:
        layout = await super().find_layout()
        if "grid_w" in layout and (port := layout["grid_w"][0][0]).address == _OWN_PORT:
            layout["clamp_w"] = [(Point(_CLAMP, "i16", port.scale),)]
        return layout

    def refine(self, values: dict[str, float | None]) -> None:
        # Nothing says whether there is one. Without one, it reads 0 for ever.
        self._has_clamp |= bool(values.get("clamp_w"))
        if self._has_clamp and "grid_w" in values and "clamp_w" in values:
            values["grid_w"] = values["clamp_w"]


DEVICE = Deye
