"""Turns names in any script into labels that a plot can draw."""

from pathlib import Path

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

from controller.reports.plan_table import printable


def labels_and_fonts(names: list[str], longest: int = 18) -> tuple[list[str], list[str]]:
    """Short labels and the fonts for them. A name that no installed font can draw becomes its number."""
    names = [printable(name).strip() for name in names]
    families, lacking = ["DejaVu Sans"], {ord(c) for name in names for c in name}
    lacking -= FT2Font(font_manager.findfont(families[0])).get_charmap().keys()
    for font in font_manager.fontManager.ttflist:
        usable = font.style == "normal" and font.weight == 400 and not font.name.startswith("Last Resort")
        if lacking and usable and Path(font.fname).exists():
            found = lacking & FT2Font(font.fname).get_charmap().keys()
            families += [font.name] if found else []
            lacking -= found
    labels = []
    for number, name in enumerate(names, start=1):
        if lacking.intersection(map(ord, name)):
            name = f"home no. {number}"
        labels.append(name if len(name) <= longest else f"{name[: longest - 7]}…{name[-6:]}")
    return labels, families
