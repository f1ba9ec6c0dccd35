"""Runs independent jobs on this machine's cores, or on a Dask cluster."""

import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from multiprocessing import connection
from typing import Any, TypeVar

from controller.backtest.outcome import Progress

T = TypeVar("T")
Job = Callable[[Progress], T]
Watcher = Callable[[Sequence[float]], None]
"""Told now and then what part of each job is done."""

_CONNECT_S = 15
_LOOK_S = 0.25
_parts: Any = None  # In a worker: the parts done, in memory shared with the parent.


class WorkersFailed(Exception):
    """The jobs could not be run, through no fault of theirs."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_here(processes: int, jobs: Sequence[Job[T]], watch: Watcher) -> list[T]:
    """Jobs start in the order given. With one process, they run in this one."""
    if processes == 1:
        return _run_in_turn(jobs, watch)
    context = multiprocessing.get_context("spawn")
    parts = context.RawArray("d", len(jobs))
    # Workers leave when this pipe closes: on an error or Ctrl-C here, and even if this process is killed.
    lifeline, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(min(processes, len(jobs)), context, _start_worker, (parts, lifeline))
    try:
        futures = [pool.submit(_run, index, job) for index, job in enumerate(jobs)]
        while True:
            done, running = wait(futures, _LOOK_S, FIRST_EXCEPTION)
            for future in done:
                future.result()
            watch(list(parts))
            if not running:
                pool.shutdown()
                return [future.result() for future in futures]
    except BrokenProcessPool:
        raise WorkersFailed("a worker process died, perhaps for lack of memory; try a lower --jobs") from None
    finally:
        held.close()
        pool.shutdown()
        lifeline.close()


def _run_in_turn(jobs: Sequence[Job[T]], watch: Watcher) -> list[T]:
    parts = [0.0] * len(jobs)
    results: list[T] = []

    def progress(part: float) -> None:
        parts[len(results)] = part
        watch(parts)

    for job in jobs:
        with _rare_collections():
            result = job(progress)
        progress(1.0)
        results.append(result)
    return results


@contextmanager
def _rare_collections() -> Iterator[None]:
    """A replay makes many objects and few cycles."""
    before = gc.get_threshold()
    gc.set_threshold(20_000)
    try:
        yield
    finally:
        gc.set_threshold(*before)


def _start_worker(parts: Any, lifeline: connection.Connection) -> None:
    global _parts
    _parts = parts
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def leave_with_parent() -> None:
        connection.wait([lifeline])
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def _run(index: int, job: Job[T]) -> T:
    with _rare_collections():
        result = job(lambda part: _parts.__setitem__(index, part))
    _parts[index] = 1.0
    return result


def run_on_cluster(address: str, jobs: Sequence[Job[T]], watch: Watcher) -> list[T]:
    """Progress moves only when a job ends. The workers need this release of coopgrid, and none of the files."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise WorkersFailed(
            "--cluster needs Dask; install it with: pip install 'dask[distributed]'"
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise WorkersFailed(
            f"no Dask scheduler at {address} ({error}); give one like tcp://HOST:8786"
        ) from None
    with client:
        try:
            futures = [client.submit(job, _unheard, pure=False, priority=-i) for i, job in enumerate(jobs)]
            for future in as_completed(futures, loop=client.loop):
                future.result()
                watch([float(each.done()) for each in futures])
            results: list[T] = client.gather(futures)
        except (KilledWorker, ImportError, RuntimeError, OSError, CancelledError) as error:
            raise WorkersFailed(
                f"the cluster at {address} failed ({error}); its scheduler and workers need this release of coopgrid"
            ) from None
    return results


def _unheard(part: float) -> None:
    """A cluster's workers have nobody to tell."""
