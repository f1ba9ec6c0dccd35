"""Of several series that could be one channel: which are copies, which add up, and which is their total."""

from collections.abc import Callable

from controller.core.forecast.series import Series
from controller.datafiles import headings
from controller.datafiles.candidates import Candidate
from controller.datafiles.comparing import same_energy, step_s, take_turns, total_among

_MOST_COMPARED = 12


def registers_of(
    candidates: list[Candidate], tried: Callable[[Candidate], Series | None], is_named: bool
) -> tuple[list[Candidate], bool]:
    """The series to add up and True, or those that are left to choose from and False."""
    candidates = [c for c in candidates if c.numbers.has_values(c.rows)] or candidates[:1]
    if len({(c.numbers, c.label, c.area) for c in candidates}) == 1:
        return candidates, True
    best = min(map(_rank, candidates))
    candidates = [candidate for candidate in candidates if _rank(candidate) == best]
    series = {}
    if 1 < len(candidates) <= _MOST_COMPARED:
        series = {candidate: own for candidate in candidates if (own := tried(candidate)) is not None}
        candidates = _without_copies(candidates, series)
    if len(candidates) == 1:
        return candidates, True
    rest = [candidate for candidate in candidates if not headings.PART.search(candidate.text)]
    wholes = [candidate for candidate in candidates if headings.WHOLE.search(candidate.text)]
    compared = [series[candidate] for candidate in candidates if candidate in series]
    is_complete = len(compared) == len(candidates)
    if is_complete and (total := total_among(compared)) is not None:
        is_telling = (
            sum(part.values.any() for part in compared) > 2 and len(set(compared[total].values[:99])) > 3
        )
        # Import and PV add up to the load too, so series that say nothing must at least be named as parts.
        if candidates[total] in rest + wholes if len(rest) < 2 else is_named and is_telling:
            return [candidates[total]], True
        if is_telling and not rest:
            return [candidates[total]], True
    are_distinct = len({candidate.text for candidate in candidates}) == len(candidates)
    if not rest and are_distinct:
        return candidates, True
    if len(rest) == 1 and rest[0] in wholes:
        return rest, True
    return candidates, is_named and are_distinct and is_complete and take_turns(compared)


def _rank(candidate: Candidate) -> tuple[bool, ...]:
    kind, text = candidate.unit.kind if candidate.unit else None, candidate.text
    is_aside = headings.SHARE.search(text) or headings.EXTREME.search(text)
    return bool(is_aside), kind is None, kind == "power", bool(headings.COUNTER.search(text))


def _without_copies(candidates: list[Candidate], series: dict[Candidate, Series]) -> list[Candidate]:
    """Of the same energy twice, the finer. Registers of one table may be equal and still add up."""
    kept: list[Candidate] = []
    for candidate in sorted(candidates, key=lambda c: -len(series.get(c, ()))):
        if not any(_is_copy(candidate, other, series) for other in kept):
            kept.append(candidate)
    return [candidate for candidate in candidates if candidate in kept]


def _is_copy(candidate: Candidate, other: Candidate, series: dict[Candidate, Series]) -> bool:
    if candidate not in series or other not in series:
        return False
    if candidate.body is not other.body and step_s(series[candidate]) > 1.5 * step_s(series[other]):
        # If it is not the same energy after all, that is found with the other series that are not used.
        return True
    are_registers = candidate.text != other.text and any(
        headings.PART.search(c.text) for c in (candidate, other)
    )
    # Two strings of panels can be alike too.
    differing = set(candidate.text.split()) ^ set(other.text.split())
    are_registers = are_registers or any(len(word) == 1 or word[-1].isdigit() for word in differing)
    is_idle = not series[candidate].values.any()
    return not (are_registers or is_idle) and same_energy(series[candidate], series[other])
