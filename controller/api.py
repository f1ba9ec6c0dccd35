"""The Python functions that stay the same from release to release. Every other module may change."""

import os
from pathlib import Path
from typing import Any

from controller.config.case import load_case
from controller.core.planning.problem import Method
from controller.documents.errors import InputError
from controller.simulation.plan import check_size, plan_case, plan_result

__all__ = ["InputError", "plan"]


def plan(case_file: str | os.PathLike[str], *, method: Method | None = None) -> dict[str, Any]:
    """What `coopgrid plan CASE --json` prints. Raises `InputError` for a case that is not valid."""
    if method not in (None, "admm", "codes"):
        raise InputError(f"method is {method!r}; use admm or codes")
    case = load_case(Path(case_file))
    check_size(case, method or case.method, str(case_file))
    return plan_result([home.name for home in case.homes], plan_case(case, method or case.method).results)
