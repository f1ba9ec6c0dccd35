"""A backtest as one HTML page that needs no other file, no script and no network."""

from collections.abc import Sequence

import jinja2

from controller.backtest import charts, grounds, report
from controller.backtest.compare import Comparison
from controller.backtest.findings import Findings
from controller.backtest.inputs import Inputs
from controller.reports.plan_table import printable


def page(comparisons: Sequence[Comparison], inputs: Inputs) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    findings = Findings(comparisons, inputs)
    return templates.get_template("report.html").render(
        period=report.period(comparisons[0].scenario),
        sections=[*report.sections(findings), *grounds.what_was_read(inputs)],
        warnings=[printable(text) for text in (*inputs.warnings, *report.doubts(comparisons))],
        currency=printable(inputs.currency),
        charts=charts,
        kind=lambda part: type(part).__name__,
    )
