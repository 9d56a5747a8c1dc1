"""Running jobs on the workers of whichever joblib backend is active, and long work so that it can be interrupted."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from typing import Literal, TypeAlias, TypeVar

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")
Advance: TypeAlias = Callable[[float], object]
"""What a job calls with each amount of work that it has done. A job that is no longer wanted ends in that call."""

PYOMO_LOCK = threading.RLock()
"""Held while a worker builds or reads a Pyomo model. Pyomo keeps global state, and workers may be threads."""
_BRIEF_SECONDS, _POLL_SECONDS = 0.6, 0.1
"""Ctrl-C can wait for brief work, which a new thread would slow down, since it gets its memory afresh."""


class _AbandonedError(Exception):
    """Ends a job whose run was interrupted or has failed. Nothing else can stop a thread."""


class _Link:
    """Connects jobs to the progress of their run. A copy that is sent to another process is connected to nothing."""

    def __init__(self, advance: Advance | None = None) -> None:
        self.advance, self.abandoned = advance, False

    def __reduce__(self) -> tuple[type[_Link], tuple[()]]:
        return _Link, ()


def _run_job(work: Callable[[Job, Advance], Outcome], job: Job, link: _Link) -> tuple[Outcome, float]:
    """A job's outcome, and the amount of work that it could not report while it ran."""
    unreported = 0.0

    def advance(amount: float) -> None:
        nonlocal unreported
        if link.abandoned:
            raise _AbandonedError
        if link.advance is None:
            unreported += amount
        else:
            link.advance(amount)

    return work(job, advance), unreported


def worker_count(n_jobs: int) -> int:
    """The number of workers that `n_jobs` stands for under the active backend."""
    if n_jobs == 1:
        return 1
    import joblib

    return max(joblib.effective_n_jobs(n_jobs), 1)


def run_jobs(
    work: Callable[[Job, Advance], Outcome],
    jobs: Sequence[Job],
    n_jobs: int,
    advance: Advance,
    prefer: Literal["threads"] | None = None,
) -> Iterator[Outcome]:
    """Give `work(job, advance)` for each job, in order.

    Args:
        work: Does one job. It may hold lambdas and local functions, whatever the backend.
        jobs: What to do.
        n_jobs: Workers, as in joblib.
        advance: Is told of all the work that the jobs report.
        prefer: `"threads"` for work that releases the GIL. A backend that the user has chosen comes first.
    """
    if n_jobs == 1 or len(jobs) == 1:
        yield from (work(job, advance) for job in jobs)
        return
    import joblib

    try:
        workers = joblib.Parallel(n_jobs, prefer=prefer, return_as="generator")
    except ValueError:  # the multiprocessing backend gives all its outcomes at once, and uses plain pickle
        workers = joblib.Parallel(n_jobs)
        work = joblib.wrap_non_picklable_objects(work, keep_wrapper=False)
    link = _Link(advance)
    try:
        for outcome, unreported in workers(joblib.delayed(_run_job)(work, job, link) for job in jobs):
            advance(unreported)
            yield outcome
    finally:
        link.abandoned = True


def interruptibly(work: Callable[[], Outcome], seconds: float) -> Outcome:
    """Do compiled work that releases the GIL, in such a way that Ctrl-C need not wait for it.

    If it is expected to take long it runs in a thread, which an interrupt leaves to finish on its own. So the work
    must change nothing that outlives the interrupt.
    """
    if seconds < _BRIEF_SECONDS:
        return work()
    outcome: Future[Outcome] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not wait([outcome], _POLL_SECONDS).done:
        pass  # on Windows, a wait without a time limit cannot be interrupted
    return outcome.result()
