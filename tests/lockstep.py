"""Runs scripts against each other with no network, to test what is computed and not how it travels."""

import hashlib
import itertools

from controller.core.protocol.circle import Circle

_contexts = itertools.count()


def circles(size):
    context = next(_contexts).to_bytes(8, "little")

    def keys(seat):
        return lambda other: hashlib.sha256(repr(sorted((seat, other))).encode()).digest()

    return [Circle(seat, size, context, keys(seat)) for seat in range(size)]


def run(scripts, tap=None):
    """Each script's result, by seat. `tap(sender, receiver, number, message)` sees every message."""
    mail, waiting, results = {}, dict.fromkeys(range(len(scripts))), {}
    while waiting:
        moved = False
        for seat, step in list(waiting.items()):
            keys = [] if step is None else [(sender, seat, step.number) for sender in step.need]
            if not all(key in mail for key in keys):
                continue
            moved = True
            try:
                step = scripts[seat].send(None if step is None else {key[0]: mail.pop(key) for key in keys})
            except StopIteration as stop:
                results[seat] = stop.value
                del waiting[seat]
                continue
            waiting[seat] = step
            for receiver, message in step.send.items():
                mail[seat, receiver, step.number] = message
                if tap:
                    tap(seat, receiver, step.number, message)
        assert moved, f"seats {sorted(waiting)} wait for ever"
    return [results[seat] for seat in range(len(scripts))]
