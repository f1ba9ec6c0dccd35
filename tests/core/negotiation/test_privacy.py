"""What one home can learn from everything that reaches it, and what a member can do to it."""

import hashlib
import itertools

import numpy as np
import pytest

from controller.core.negotiation.negotiate import negotiate
from controller.core.protocol.circle import Circle, ProtocolViolation
from controller.simulation.generated import paper_street, street
from tests import lockstep
from tests.core.planning.streets import parts, walked_cost


def view(observer, market, homes, secret):
    """All that `observer` receives, by sum and sender. `secret` sets the keys that it does not hold."""

    def keys(seat):
        def key(other):
            pair = sorted((seat, other))
            return hashlib.sha256(repr((pair, observer in pair or secret)).encode()).digest()

        return key

    seen = {}

    def tap(sender, receiver, number, message):
        if receiver == observer:
            seen.setdefault(number, {})[sender] = message

    circles = [Circle(seat, len(homes), b"one negotiation", keys(seat)) for seat in range(len(homes))]
    lockstep.run([negotiate(c, "admm", market, home) for c, home in zip(circles, homes, strict=True)], tap)
    return seen


@pytest.mark.parametrize(("size", "observer"), [(4, 0), (4, 2), (12, 0), (12, 1), (12, 11)])
def test_a_homes_whole_view_shows_totals_only(size, observer):
    market, homes = parts(street(size, slots=24, step_minutes=60))
    others = [seat for seat in range(size) if seat != observer]
    swapped = list(homes)
    for seat, neighbour in zip(others, others[1:] + others[:1], strict=True):
        swapped[seat] = homes[neighbour]
    one, rekeyed, moved = (
        view(observer, market, *run) for run in ((homes, "a"), (homes, "b"), (swapped, "a"))
    )
    assert len(one) > 5
    parent = (observer - 1) // 8
    for number, messages in one.items():
        # What comes down the tree is the same whichever neighbour has which load and battery.
        assert messages.get(parent) == moved[number].get(parent) == rekeyed[number].get(parent)
        # What comes up, alone or added in any way short of the total, hangs on keys that the observer lacks.
        children = sorted(set(messages) - {parent})
        change = {
            c: np.frombuffer(messages[c], "<u2") - np.frombuffer(rekeyed[number][c], "<u2") for c in children
        }
        for count in range(1, len(children) + (observer > 0)):
            for some in itertools.combinations(children, count):
                assert np.count_nonzero(sum(change[child] for child in some)) > 0.9 * len(change[some[0]])


def test_no_mask_is_used_twice():
    market, homes = parts(street(4, "spot"))
    plain, sent = [], []

    def tap(sender, receiver, number, message):
        if sender == 3:
            sent.append(message)

    def watched(total):
        def watching(wide, narrow):
            plain.append((wide, narrow))
            return total(wide, narrow)

        return watching

    for _ in range(2):  # the same homes, keys and numbers both times
        circles = lockstep.circles(4)
        circles[3].total = watched(circles[3].total)
        lockstep.run(
            [negotiate(c, "admm", market, home) for c, home in zip(circles, homes, strict=True)], tap
        )
    masks = []
    for (wide, narrow), message in zip(plain, sent, strict=True):
        masks += (np.frombuffer(message, "<i8", len(wide)) - wide).tolist()
        masks += (np.frombuffer(message, "<i4", offset=8 * len(wide)) - narrow).view("<i8").tolist()
    assert len(set(masks)) == len(masks) > 1000


def test_the_bargain_under_admm_is_one_sum():
    market, homes = parts(paper_street())
    passive = [type(home)(home.net_kw) for home in homes]
    assert list(view(1, market, passive, "a")) == [1, 2]  # the opening, and the bargain


def garbled(script, rng, at):
    """The script of a home whose messages of one operation arrive changed."""
    step = next(script)
    while True:
        heard = dict((yield step))
        for sender, message in heard.items() if step.number == at else ():
            words = np.frombuffer(message, "<i8").copy()
            place = rng.integers(min(len(words), rng.choice([8, 1000])))
            words[place] = rng.choice([words[place] ^ 1 << rng.integers(63), -1, 2**63 - 1, 2**62, -(2**63)])
            heard[sender] = words.tobytes()[: None if rng.random() < 0.95 else -8]
        try:
            step = script.send(heard)
        except StopIteration as stop:
            return stop.value


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("method", "rounds", "operations"), [("admm", 10, 5), ("codes", 10, 14)])
def test_absurd_numbers_end_in_nonsense_or_in_a_possible_schedule(method, rounds, operations):
    market, homes = parts(paper_street())
    refused = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        scripts = [
            negotiate(circle, method, market, home, max_rounds=rounds)
            for circle, home in zip(lockstep.circles(3), homes, strict=True)
        ]
        scripts[0] = garbled(scripts[0], rng, rng.integers(1, operations + 1))
        try:
            results = lockstep.run(scripts)
        except ProtocolViolation:
            refused += 1
            continue
        for home, (agreement, memory) in zip(homes, results, strict=True):
            walked_cost(market, home, agreement.schedule.battery_kw)
            assert np.isfinite([*agreement.schedule.worth, *memory.price, agreement.share]).all(), seed
    assert 10 < refused < 140
