"""Logs what changes, so that a quiet day makes one line per plan."""

from collections.abc import Sequence

import structlog

from controller.core.home import report
from controller.core.home.home import Home
from controller.daemon.systemd import notify

log = structlog.get_logger()


class EventLog:
    """Remembers what it has logged about the home, and logs the difference."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._state: object = None
        self._plan_id = b""
        self._problems: set[str] = set()

    def tell(self, problems: Sequence[str]) -> None:
        home, plan = self._home, self._home.plan
        log.debug("cycle", range_kw=home.command.range, net_kw=home.snapshot and home.snapshot.net_kw)
        if plan and plan.agreement and plan.id != self._plan_id:
            self._plan_id = plan.id
            log.info(
                "plan",
                id=plan.id[:4].hex(),
                homes=len(plan.members),
                rounds=plan.agreement.rounds,
                certified=plan.agreement.converged,
                battery_kw=round(float(plan.battery_kw[0]), 3) + 0.0,
            )
        mode = report.mode(home)
        if self._state != (state := (mode, home.command.reason, plan and plan.members and set(plan.members))):
            self._state, status = state, report.status(home)
            absent = [neighbour for neighbour in status.neighbours if not neighbour.taking_part]
            log.info("mode", mode=mode, summary=status.summary)
            if plan and plan.agreement:
                for neighbour in absent[:5]:
                    log.warning("neighbour left out", name=neighbour.name, reason=neighbour.reason)
            notify(
                f"STATUS={mode}, {len(status.neighbours) - len(absent)} of {len(status.neighbours)} neighbours"
            )
        now = {*report.problems(home), *problems}
        for problem in sorted(now - self._problems):
            log.warning("problem", problem=problem)
        for problem in sorted(self._problems - now):
            log.info("problem over", problem=problem)
        self._problems = now
