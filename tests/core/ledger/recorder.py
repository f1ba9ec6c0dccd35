"""A home that records into a real store until it is killed: `python -m tests.core.ledger.recorder FOLDER`.

The street is this one home. Its meter shows a value that depends on the time alone, and it prints the start
of each slot once the store says that the slot is safe.
"""

import itertools
import os
import sys
from pathlib import Path

from controller.core.control.reading import Counters, Reading
from controller.store import Store
from tests import lockstep
from tests.core.ledger.street import DAY, identity, lone_ledger, midnight_s

START_S = midnight_s(DAY)
SLOT_S = 3600


def meter_wh(unix_s):
    quarters = round(unix_s - START_S) // 900
    return 1_000_000 + 333 * quarters + quarters * 7919 % 200


def open_ledger(store):
    return lone_ledger(SLOT_S, store.saved, stepped=True)


def cycle(ledger, store, unix_s):
    slots = ledger.record(Reading(counters=Counters(meter_wh(unix_s) / 1000, 0.0)), unix_s)
    ledger.recording = store.write(ledger.drain())
    if ledger.wants_to_settle(unix_s):
        lockstep.run([ledger.settle(lockstep.circles(1)[0], [identity(0).public], unix_s)])
        ledger.recording = store.write(ledger.drain())
    return slots


def record_for_ever(folder, out):
    store = Store(folder)
    ledger = open_ledger(store)
    for unix_s in itertools.count(store.saved.progress.read_s if store.saved.progress else START_S, 900):
        for slot in cycle(ledger, store, unix_s):
            assert not store.problems
            os.write(out, b"%d\n" % slot.start_s)


def main():
    """Each line of input starts a new recorder, whose id is printed; a fork spares the imports."""
    for _ in sys.stdin:
        if (child := os.fork()) == 0:
            os.write(1, b"pid %d\n" % os.getpid())
            record_for_ever(Path(sys.argv[1]), 1)
        _, status = os.waitpid(child, 0)
        os.write(1, b"ended %d\n" % os.waitstatus_to_exitcode(status))


if __name__ == "__main__":
    main()
