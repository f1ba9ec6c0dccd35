"""What each home pays on each day under either rule, from one replay's ledgers.

The rule moves money and never a battery, so the rule that the street did not choose needs no second replay.

On factory settings, the bargain shares the saving on today equally, and the price rule prices each home's energy
as the street's was in that slot.
"""

from collections.abc import Sequence
from datetime import date
from typing import get_args

from msgspec.structs import replace

from controller.core.ledger import split
from controller.core.ledger.records import Day, Rule
from controller.simulation.street import Site

RULES: tuple[Rule, ...] = get_args(Rule)


def payments_by_rule(
    sites: Sequence[Site], statements: Sequence[Sequence[Day]]
) -> dict[Rule, list[list[int]]]:
    """Cents by rule, day and home. `statements` are the final days of each home."""
    days = list(zip(*(sorted(lines, key=lambda line: line.day) for lines in statements), strict=True))
    return {rule: [_payments(sites, lines, rule) for lines in days] for rule in RULES}


def _payments(sites: Sequence[Site], lines: Sequence[Day], rule: Rule) -> list[int]:
    if lines[0].rule == rule:
        return [line.payment_cents for line in lines]
    day = lines[0].day
    claims = [_claim_cents(site, day, rule) for site in sites]
    excess = sum(claims) - sum(line.payment_cents - line.standing_cents for line in lines)
    members = sorted(site.identity.public for site in sites)
    return [
        claim - split.equal_part(excess, members, site.identity.public, day) + line.standing_cents
        for site, claim, line in zip(sites, claims, lines, strict=True)
    ]


def _claim_cents(site: Site, day: date, rule: Rule) -> int:
    reporter = site.home.ledger.reporter
    settled = reporter.offer(day)
    assert settled
    basis = reporter.offer(day, replace(settled, terms=replace(settled.terms, split=rule)))
    assert basis
    wh = split.energies(reporter.book.slots(basis.starts_s), reporter.book.state(day).rises)
    return round(split.claim_cents(split.Energies.of(wh), basis))
