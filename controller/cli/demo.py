"""`coopgrid demo`: real daemons drive simulated inverters through a day."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from controller.cli.output import json_option, print_json
from controller.cli.plotting import plot_option, writing_plot
from controller.documents.errors import InputError

if TYPE_CHECKING:
    from controller.core.planning.problem import Method
    from controller.simulation.plan import Result

_KEYS = """\b
With --json: the keys of `plan` for the first agreed plan, and these, from:
  metered_cost, metered_bill, metered_grid_kw[], homes[].delivered_kw[]: the
      simulated devices' own counters
  homes[].delivered_car_kw[], delivered_tank_kw[], lost_pv_kw[]: the same
  homes[].uncharged_kwh, cold_kwh: the same: what cars left without, and hot
      water that was wanted from an empty tank
  bill_cents, homes[].payment_cents: the daemons' ledgers
"""


@click.command(epilog=_KEYS)
@click.argument("case_file", metavar="[CASE]", required=False, type=click.Path(path_type=Path))
@click.option(
    "--method", type=click.Choice(["admm", "codes"], case_sensitive=False), help="Overrides the case's."
)
@click.option("--realistic", is_flag=True, help="Add kettles and clouds that no forecast knows of.")
@click.option(
    "--inverter",
    "inverters",
    # The revert timers of SMA and Sungrow are too short to span a step of the clock.
    type=click.Choice(
        ["sunspec", "fronius", "solaredge", "victron", "huawei", "goodwe", "kostal", "solax", "deye"], False
    ),
    multiple=True,
    default=["sunspec"],
    help="The make of battery inverter to simulate; repeat it for a mixed street.",
)
@click.option("--serial-meter", is_flag=True, help="Give homes without a battery an SDM630 on a serial line.")
@click.option(
    "--serve",
    type=click.IntRange(1, 65535),
    metavar="PORT",
    help="Repeat the day until stopped, with the homes' pages on PORT, PORT+1 and so on.",
)
@click.option(
    "--speed",
    type=click.IntRange(1, 100_000),
    default=300,
    show_default=True,
    help="With --serve: how many times faster than real time.",
)
@plot_option
@json_option
def command(
    case_file: Path | None,
    method: "Method | None",
    realistic: bool,
    inverters: tuple[str, ...],
    serial_meter: bool,
    serve: int | None,
    speed: int,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Run one daemon per home against simulated devices, on loopback and a fast clock."""
    import signal
    import tempfile

    import msgspec

    from controller.config.case import load_case
    from controller.demo.files import Options
    from controller.demo.run import Demo, check_case, check_ports
    from controller.reports.plan_table import printable
    from controller.simulation.generated import paper_street, served_street
    from controller.simulation.processes import ChildFailed

    case = load_case(case_file) if case_file else served_street() if serve else paper_street()
    case = msgspec.structs.replace(case, method=method or case.method)
    check_case(case, str(case_file))
    if serve is not None:
        if serve + len(case.homes) > 65536:
            raise InputError(
                f"--serve {serve} leaves no room for {len(case.homes)} ports; choose a lower one"
            )
        check_ports(range(serve, serve + len(case.homes)))

    def finished(result: "Result") -> None:
        if as_json:
            print_json(result)
        else:
            from controller.demo.table import print_demo

            print_demo(result, case)
        if plot:
            from controller.reports.plan_plot import plot_plan

            with writing_plot(plot):
                plot_plan(result, case, plot)
            click.echo(f"The plot is in {plot}", err=True)

    def live(demo: Demo) -> None:
        demo.start()
        if serve is not None:
            for i, home in enumerate(case.homes):
                click.echo(
                    f"{printable(home.name)}: http://127.0.0.1:{serve + i}/#token={demo.files.token}",
                    err=as_json,
                )
            click.echo(f"Token: {demo.files.token}\nCtrl-C stops.", err=as_json)
        demo.live(finished)

    def on_stop_signals(handler: Callable[..., object]) -> None:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, handler)

    options = Options(realistic, inverters, serial_meter, serve, speed)
    try:
        with tempfile.TemporaryDirectory(prefix="coopgrid-demo-") as folder:
            demo = Demo(Path(folder), case, options, lambda line: click.echo(line, err=True))
            with demo.rig:
                try:
                    on_stop_signals(signal.default_int_handler)
                    live(demo)
                finally:
                    on_stop_signals(lambda *_: None)  # A second Ctrl-C must not cut the clearing up short.
    except ChildFailed as error:
        raise click.ClickException(str(error)) from None
    except KeyboardInterrupt:
        if serve is None:
            raise click.Abort from None
