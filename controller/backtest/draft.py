"""Drafts a study file for a folder of exports. What the files cannot tell is left open, never made up."""

import json
import textwrap
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import msgspec

from controller.backtest.sections import counted, joined
from controller.backtest.survey import Found, Survey
from controller.documents.errors import InputError
from controller.reports.plan_table import printable

STUDY_FILE = "study.toml"
_BATTERY = "# battery = { capacity_kwh = 10, charge_kw = 4, discharge_kw = 4 }"


@dataclass(frozen=True)
class Draft:
    """What was written, and what its reader has to do next."""

    study: str
    homes: dict[str, list[str]]
    needs: list[str]
    check: list[str]
    left_out: list[str]

    def in_words(self) -> str:
        lists = {
            f"Wrote {self.study}, with {counted(len(self.homes), 'home')}": [
                f"{name}: {joined(files)}" for name, files in self.homes.items()
            ],
            "It still needs": self.needs,
            "Please check": self.check,
            "Left out": self.left_out,
        }
        blocks = [
            "\n".join([f"{title}:", *(f"  - {printable(text)}" for text in texts)])
            for title, texts in lists.items()
            if texts
        ]
        return "\n\n".join([*blocks, "Edit that file, then run this again with --report report.html."])


def write_draft(folder: Path, learn_days: int) -> Draft:
    path = folder / STUDY_FILE
    try:
        survey = Survey(folder)
        if not survey.homes:
            why = "".join(f"\n  - {printable(text)}" for text in survey.left_out)
            raise InputError(f"{folder}: has no meter export that can be read; put each home's there{why}")
        text = _text(survey)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(
            f"{error.filename or path}: {error.strerror}; copy the exports to a folder of yours"
        ) from None
    homes = {
        home.name: [f.source.path + f" ({joined(f.channels)})" * bool(f.channels) for f in home.files]
        for home in survey.homes
    }
    files = [*survey.price_files, *(file for home in survey.homes for file in home.files)]
    check = [
        *survey.guesses,
        *dict.fromkeys(f"{file.source.path}: {text}" for file in files for text in file.warnings),
        "Files were matched to homes by their names. Give a home's files one folder to keep them together.",
        "No home has a battery yet: add those that there are, or try one as a variant. "
        "Without any, only sharing can save.",
    ]
    return Draft(str(path), homes, _needs(survey, learn_days), check, survey.left_out)


def _currency(survey: Survey) -> str | None:
    currencies = {file.currency for file in survey.price_files if file.currency}
    return currencies.pop() if len(currencies) == 1 else None


def _needs(survey: Survey, learn_days: int) -> list[str]:
    needs = []
    if survey.zone is None:
        needs.append('timezone: the street\'s, like "Europe/Vienna".')
    if _currency(survey) is None:
        needs.append('currency: like "EUR".')
    if survey.price_files:
        needs.append(
            "[[tariffs]]: the fee and tax on top of the published prices, and what a kWh fed in earns."
        )
    else:
        needs.append("[[tariffs]]: what a kWh costs to buy, and what it earns when fed in.")
    needs += [file.fault for file in survey.price_files if file.fault]
    needs += [fault for home in survey.homes for fault in home.faults]
    return needs + _days_needed(survey, learn_days)


def _days_needed(survey: Survey, learn_days: int) -> list[str]:
    spans = {home.name: home.span_s for home in survey.homes if home.span_s}
    if not spans:
        return []
    latest, earliest = (
        max(spans, key=lambda name: spans[name][0]),
        min(spans, key=lambda name: spans[name][1]),
    )
    start_s, end_s = spans[latest][0], spans[earliest][1]
    zone = ZoneInfo(survey.zone) if survey.zone else UTC

    def day(at_s: float) -> date:
        return datetime.fromtimestamp(at_s, zone).date()

    days = (day(end_s) - day(start_s - 1)).days - 1 if survey.zone else int((end_s - start_s) // 86400)
    if days > learn_days:
        return []
    return [
        f"More days: the homes share {counted(max(days, 0), 'whole day')}, and the first {learn_days} are only "
        f"learnt from. {latest} begins on {day(start_s)}, and {earliest} ends on {day(end_s - 1)}. "
        f"Export the same weeks for all{', or give a lower --learn-days' * (days > 0)}."
    ]


def _text(survey: Survey) -> str:
    currency = _currency(survey)
    lines = [
        "# A study for `coopgrid backtest`, drafted from the files in this folder.",
        '# A line that begins with "#" is not read. To use an example, remove its "#" and put in your own values.',
        "",
        f"timezone = {_quoted(survey.zone)}" if survey.zone else '# timezone = "Europe/Vienna"  # needed',
        f"currency = {_quoted(currency)}" if currency else '# currency = "EUR"  # needed',
        "# price = 600  # what coopgrid costs to put in, for its payback",
    ]
    selling = [file for file in survey.price_files if file.channels == ["sell"]]
    buying = [file for file in survey.price_files if file not in selling]
    for key, files in (("price_file", buying), ("sell_price_file", selling)):
        if files:
            lines += [*_comments([file.fault for file in files if file.fault]), f"{key} = {_files(files)}"]
    buy = '{ source = "file", fee = 0.10, tax_percent = 20 }' if buying else "0.30"
    sell = '{ source = "file" }' if selling else "0.06"
    lines += ["", "# Needed: prices per kWh. Write 30 cents as 0.30.", "# [[tariffs]]"]
    lines += [f"# buy = {buy}", f"# sell = {sell}"]
    for home in survey.homes:
        lines += ["", "[[homes]]", f"name = {_quoted(home.name)}", *_comments(home.faults)]
        lines += [f"files = {_files(home.files)}", _BATTERY]
    if survey.left_out:
        lines += ["", *(f"# Left out: {printable(text)}" for text in survey.left_out)]
    first = printable(survey.homes[0].name)
    lines += ["", "# [[variants]]", f"# name = {_quoted(f'{first} buys a battery')}", "# price = 5000"]
    lines.append(_BATTERY.replace("battery", f"batteries.{_quoted(first)}", 1))
    return "\n".join(lines) + "\n"


def _comments(faults: list[str]) -> list[str]:
    texts = (f"Needed: {printable(fault)}" for fault in faults)
    return [f"# {line}" for text in texts for line in textwrap.wrap(text, 108, subsequent_indent="  ")]


def _files(files: list[Found]) -> str:
    entries = []
    for file in files:
        hints = {key: value for key, value in msgspec.structs.asdict(file.source).items() if value}
        pairs = ", ".join(f"{key} = {_quoted(value)}" for key, value in hints.items())
        entries.append(f"{{ {pairs} }}" if len(hints) > 1 or file.fault else _quoted(file.source.path))
    return f"[{', '.join(entries)}]"


def _quoted(text: str) -> str:
    """JSON's strings are TOML's, but for one control character."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
