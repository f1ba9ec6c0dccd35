"""What `coopgrid inspect` reports about a file."""

from typing import Any

import numpy as np

from controller.core.forecast.series import Series
from controller.datafiles.file_data import PRICES, Channels, FileData
from controller.datafiles.intervals import common_edges, commonest, slot_values
from controller.feeds.reply import utc_text

_GAPS_LISTED = 20


def summarise(data: FileData) -> dict[str, Any]:
    summary: dict[str, Any] = {
        "format": data.format,
        "unit": ", ".join(data.units),
        "timezone": data.timezone,
    }
    if data.reply:
        summary |= {"kind": data.reply.kind, **data.reply.summary(), **_coverage([data.reply.series])}
    else:
        summary |= _figures(data.channels, data.currency)
    for meter, channels in list(data.meters.items())[1:]:
        summary[f"{'nmi' if data.format == 'NEM12' else 'meter'}_{meter}"] = _figures(channels, None)
    return summary | {"notes": data.notes, "warnings": data.warnings}


def _figures(channels: Channels, currency: str | None) -> dict[str, Any]:
    parts = list(channels.values())
    if not parts:
        return {"kind": "meter", "channels": [], "intervals": 0, "first_start": None, "last_end": None}
    kwh = {
        name: round(float(series.values @ (series.end_s - series.start_s)) / 3600, 6)
        for name, series in channels.items()
        if name not in PRICES
    }
    figures: dict[str, Any] = {
        "kind": "prices" if not kwh else "pv" if list(kwh) == ["pv"] else "meter",
        "channels": list(channels),
        "intervals": len(np.unique(np.concatenate([series.start_s for series in parts]))),
        "first_start": utc_text(min(series.start_s[0] for series in parts)),
        "last_end": utc_text(max(series.end_s[-1] for series in parts)),
    }
    if figures["kind"] == "pv":
        figures["total_kwh"] = kwh["pv"]
    elif kwh:
        figures |= {"import_kwh": kwh.get("import", kwh.get("load", 0.0)), "export_kwh": kwh.get("export")}
        figures |= {f"{name}_kwh": kwh[name] for name in ("load", "pv") if name in kwh}
    if prices := [channels[name] for name in PRICES if name in channels]:
        figures |= {"currency": currency, **_price_figures(prices[0])}
        if len(prices) == 2:
            figures["sell"] = _price_figures(prices[1])
    return figures | _coverage(parts)


def _price_figures(series: Series) -> dict[str, float]:
    figures = {"mean": series.values.mean(), "min": series.values.min(), "max": series.values.max()}
    return {f"{name}_per_kwh": round(float(value), 8) for name, value in figures.items()}


def _coverage(parts: list[Series]) -> dict[str, Any]:
    """The usual step, and the times inside the span for which some channel has no value."""
    edges = common_edges(parts)
    missing = np.zeros(len(edges[1:]), dtype=np.int8)
    for series in parts:
        missing |= np.isnan(slot_values(series, edges[:-1]))
    gaps = edges[np.flatnonzero(np.diff(missing, prepend=0, append=0))].reshape(-1, 2)
    lengths_s = np.round(parts[0].end_s - parts[0].start_s)
    return {
        "step_minutes": round(commonest(lengths_s) / 60, 3) if len(lengths_s) else None,
        "gaps": len(gaps),
        "gap_hours": round(float(np.diff(gaps).sum()) / 3600, 4),
        "first_gaps": [
            {"start": utc_text(start), "end": utc_text(end)} for start, end in gaps[:_GAPS_LISTED]
        ],
    }
