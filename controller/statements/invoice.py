"""What the utility's invoice differs by from the homes' meters, and each home's part of that."""

from collections.abc import Sequence
from typing import Literal

Share = Literal["equal", "energy"]
"""By days of membership, or by the energy that each home imported."""
_LARGE_PART = 0.05
_SMALL_CENTS = 100


def divide(cents: int, weights: Sequence[int]) -> list[int]:
    """In whole cents that add up. The largest remainders get the leftover ones."""
    parts = [divmod(cents * weight, sum(weights)) for weight in weights]
    by_remainder = sorted(range(len(parts)), key=lambda home: -parts[home][1])
    rounded_up = set(by_remainder[: cents - sum(whole for whole, _ in parts)])
    return [whole + (home in rounded_up) for home, (whole, _) in enumerate(parts)]


def warnings(difference_cents: int, payments_cents: Sequence[int]) -> list[str]:
    """Payments may cancel, as in a sunny month, so a difference is measured against their sizes."""
    if abs(difference_cents) <= max(_LARGE_PART * sum(map(abs, payments_cents)), _SMALL_CENTS):
        return []
    causes = (
        "a load behind no home's meter, a tax or fee that the street file lacks, or a meter that counts too little"
        if difference_cents > 0
        else "a price in the street file that is too high, PV behind no home's meter, or a meter that counts too much"
    )
    return [
        f"The difference from the invoice is more than meters and wiring explain. Likely causes are {causes}; "
        "or the invoice covers other days than this list."
    ]
