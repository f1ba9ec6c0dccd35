import numpy as np
import pytest

from controller.core.protocol.circle import ProtocolViolation
from controller.simulation.network import LinkQuality, Network
from controller.simulation.scripts import run_scripts
from tests import lockstep

STORM = LinkQuality(loss=0.5, jitter_s=0.3, duplication=0.3)


@pytest.mark.parametrize("homes", [1, 2, 3, 9, 10, 75])
def test_sums_are_exact_whatever_the_network_does(homes):
    rng = np.random.default_rng(homes)
    wide = rng.integers(-(2**55), 2**55, (homes, 3, 5))
    narrow = rng.integers(-(2**23), 2**23, (homes, 3, 701), dtype=np.int32)  # three datagrams each

    def script(circle):
        totals = []
        for i in range(3):
            totals.append((yield from circle.total(wide[circle.seat, i], narrow[circle.seat, i])))
        return totals

    for totals in run_scripts(Network(homes, STORM), [script] * homes).results:
        assert np.array_equal([total[0] for total in totals], wide.sum(axis=0))
        assert np.array_equal([total[1] for total in totals], narrow.sum(axis=0))


def test_swaps_arrive_once_and_in_order_between_sums():
    def script(circle):
        seen = []
        for step in range(20):
            ring = {(circle.seat + hop) % circle.size for hop in (-1, 1)}
            got = yield from circle.swap(dict.fromkeys(ring, bytes([circle.seat, step])))
            seen.append(got == {seat: bytes([seat, step]) for seat in ring})
            if step % 7 == 0:
                yield from circle.total(np.array([1]))
        return seen

    assert run_scripts(Network(3, STORM), [script] * 12).results == [[True] * 20] * 12


def test_the_same_seed_gives_the_same_datagrams():
    def record(seed):
        network, sent = Network(seed, STORM), []
        network.tap = lambda *datagram: sent.append(datagram)
        run_scripts(network, [lambda circle: circle.total(np.array([7]))] * 4)
        return sent

    assert record(5) == record(5) != record(6)


def test_a_term_of_the_wrong_length_ends_the_sum():
    one, other = lockstep.circles(2)
    with pytest.raises(ProtocolViolation):
        lockstep.run([one.total(np.array([1])), other.total(np.array([1, 2]))])
