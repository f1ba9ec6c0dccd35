"""Open-Meteo's weather."""

from datetime import timedelta, timezone
from typing import Annotated

import msgspec

from controller.feeds.reply import BadReply, Reply, empty_rows_note, instant_s, series_of
from controller.feeds.service import Document, Hints, Service


class _Radiation(msgspec.Struct):
    """Irradiance in W/m² at each time. The first variable that is there is used."""

    time: list[str | float]
    shortwave_radiation_instant: list[float | None] | None = None
    shortwave_radiation: list[float | None] | None = None
    global_tilted_irradiance_instant: list[float | None] | None = None
    global_tilted_irradiance: list[float | None] | None = None


_VARIABLES = _Radiation.__struct_fields__[1:]


class _Weather(msgspec.Struct):
    """The whole reply."""

    utc_offset_seconds: Annotated[int, msgspec.Meta(gt=-86400, lt=86400)]
    minutely_15: _Radiation | None = None
    hourly: _Radiation | None = None


class OpenMeteo(Service):
    """Reads a saved reply with irradiance."""

    title = "Open-Meteo"
    json_keys = ("utc_offset_seconds",)

    def read(self, document: Document, hints: Hints) -> Reply:
        """A point value counts for the step after its stamp; a mean is of the step before."""
        reply = msgspec.convert(document, _Weather)
        zone = timezone(timedelta(seconds=reply.utc_offset_seconds))
        for block, step_s in ((reply.minutely_15, 900), (reply.hourly, 3600)):
            variable = next((name for name in _VARIABLES if getattr(block, name, None) is not None), None)
            if block is None or variable is None:
                continue
            points, values = variable.endswith("instant"), getattr(block, variable)
            tilted = (
                ("The irradiance is on the tilted plane, not the horizontal.",)
                if "tilted" in variable
                else ()
            )
            if len(values) != len(block.time):
                raise BadReply(f"it has {len(block.time)} times but {len(values)} values")
            stamps_s = [instant_s(stamp, zone) if isinstance(stamp, str) else stamp for stamp in block.time]
            starts_s = [stamp_s if points else stamp_s - step_s for stamp_s in stamps_s]
            rows = [
                (start_s, start_s + step_s, value) for start_s, value in zip(starts_s, values, strict=True)
            ]
            return Reply(
                self.title,
                "irradiance",
                series_of(rows),
                stamps="start" if points else "end",
                notes=tilted + empty_rows_note(rows),
            )
        raise BadReply("it has no irradiance; ask for shortwave_radiation under hourly or minutely_15")


SERVICE = OpenMeteo()
