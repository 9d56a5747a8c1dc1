"""Running HiGHS so that Ctrl-C is heard.

Python handles a signal only in its main thread, and only between its own instructions. A run that may be long therefore
goes to a second thread while the first waits, and a callback tells HiGHS when to give up. The thread is kept, since
HiGHS starts a pool of its own for each thread that calls it.
"""

from __future__ import annotations

import os
import queue
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future, wait

_GRACE = 1.0
"""Seconds for which an interrupted run is awaited. In a phase in which HiGHS does not listen, it is left behind."""
_POLL = 0.1
"""Seconds. On Windows a wait without a limit cannot be interrupted."""
_Job = tuple[Callable[[], object], Future[None]]
_current = threading.local()


def _serve(jobs: queue.SimpleQueue[_Job | None]) -> None:
    while (job := jobs.get()) is not None:
        try:
            job[0]()
        except BaseException as error:
            job[1].set_exception(error)
        else:
            job[1].set_result(None)
        del job


class _Worker:
    """A thread that lives as long as this object. HiGHS fixes the size of its pool at the thread's first run."""

    def __init__(self, threads: int) -> None:
        self.process, self.threads = os.getpid(), threads
        self.jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        threading.Thread(target=_serve, args=(self.jobs,), name="stochplan-highs", daemon=True).start()
        weakref.finalize(self, self.jobs.put, None).atexit = False


def run_interruptibly(run: Callable[[], object], stop: threading.Event, threads: int) -> None:
    """Call `run` in the worker's thread. If the wait for it is interrupted, set `stop` and pass the exception on."""
    worker = getattr(_current, "worker", None)
    if worker is None or (worker.process, worker.threads) != (os.getpid(), threads):
        worker = _current.worker = _Worker(threads)
    done: Future[None] = Future()
    try:
        worker.jobs.put((run, done))
        while not wait([done], _POLL).done:
            pass
    except BaseException:
        stop.set()
        _current.worker = None
        wait([done], _GRACE)
        raise
    done.result()
