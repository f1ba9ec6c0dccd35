"""One home's load and PV from its files, which may hold different channels or different periods."""

from collections.abc import Sequence

import numpy as np

from controller.core.forecast.series import Series
from controller.datafiles.context import FileContext
from controller.datafiles.file_data import PRICES, Channels
from controller.datafiles.intervals import between, common_edges, slot_values
from controller.feeds.reply import utc_text

# Utilities revise estimates between downloads. Files further apart than this are not the same meter.
_REVISION_SHARE = 0.1


def load_and_pv(files: Sequence[tuple[FileContext, Channels]]) -> tuple[Series, Series]:
    channels: Channels = {}
    for context, found in files:
        for name, series in found.items():
            if name not in PRICES:
                channels[name] = (
                    _joined(context, name, channels[name], series) if name in channels else series
                )
    context = files[0][0]
    if "load" in channels and "pv" in channels:
        return channels["load"], channels["pv"]
    if not channels.keys() & {"load", "import"}:
        fix = context.hint("channel", "import")
        raise context.error(
            f"the home has no import or load readings; add the file that has them, or set {fix}"
        )
    if "import" not in channels or "export" not in channels:
        if "pv" in channels:
            raise context.error(
                "import and PV without export do not give the load; add the export file, or set "
                f"{context.hint('channel', 'load')} if this is all that the home uses"
            )
        if "export" in channels:
            raise context.error(
                "load and export do not give the power at the meter; add the import or the PV, or set "
                f"{context.hint('channel', 'import')} if the load is what the home takes from the grid"
            )
        load = channels.get("load") or channels["import"]
        return load, Series(load.start_s, load.end_s, np.zeros(len(load)))
    if channels.keys() == {"import", "export"}:
        return channels["import"], channels["export"]
    # The grid's readings are the bill, so load less PV is made to equal them exactly.
    edges = common_edges(list(channels.values()))
    kw = {name: slot_values(series, edges[:-1]) for name, series in channels.items()}
    net_kw = kw["import"] - kw["export"]
    load_kw = np.maximum(kw["load"], net_kw) if "load" in kw else np.maximum(net_kw + kw["pv"], 0)
    if np.isnan(load_kw).all():
        raise context.error("the home's import, export and PV share no time; export the same period of each")
    return between(edges, load_kw), between(edges, load_kw - net_kw)


def _joined(context: FileContext, name: str, earlier: Series, later: Series) -> Series:
    """Both periods; where they overlap, the later file's values."""
    edges = common_edges([earlier, later])
    old_kw, new_kw = slot_values(earlier, edges[:-1]), slot_values(later, edges[:-1])
    both = ~np.isnan(old_kw + new_kw)
    hours = np.diff(edges)[both] / 3600
    old_kwh, new_kwh = old_kw[both] * hours, new_kw[both] * hours
    # Compared by the hour, so that files of different resolution can agree.
    hour = np.unique(edges[:-1][both] // 3600, return_inverse=True)[1]
    apart_kwh = np.abs(np.bincount(hour, new_kwh - old_kwh)).sum()
    if apart_kwh > _REVISION_SHARE * max(np.abs(old_kwh).sum(), np.abs(new_kwh).sum()):
        raise context.error(
            f"its {name} from {utc_text(edges[np.argmax(both)])} differs from that of an earlier file of this "
            f"home; if it is the other direction, add {context.hint('channel', 'export')}; else remove the overlap"
        )
    return between(edges, np.where(np.isnan(new_kw), old_kw, new_kw))
