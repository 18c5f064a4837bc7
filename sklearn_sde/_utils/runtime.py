"""Warnings, BLAS threads, progress bars and parallel jobs."""

import inspect
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")

# Not every joblib backend returns results one by one, so a progress bar advances by batches.
JOBS_PER_WORKER_IN_BATCH = 4

_blas_limit_lock = threading.Lock()


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the first calling line outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "sklearn_sde":
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


@cache
def _blas_controller() -> ThreadpoolController:
    """Return the controller of the BLAS libraries. It is cached, since finding them is slow."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread, since the matrices here are too small to gain from more.

    The limit is global to the process. So only the first caller to enter sets and later restores
    it, and nested or concurrent callers leave it alone.
    """
    with ExitStack() as stack:
        if _blas_limit_lock.acquire(blocking=False):
            stack.callback(_blas_limit_lock.release)
            stack.enter_context(_blas_controller().limit(limits=1))
        yield


@contextmanager
def progress(
    verbose: int, unit: str, total: int | None = None, task: str = "Fitting"
) -> Iterator[Callable[[str], None]]:
    """Yield a function to call with a short note after each of `total` steps, named `unit`.

    If `verbose`, it advances a tqdm progress bar, or prints the note if tqdm is not installed.
    """
    if not verbose:
        yield lambda note: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        yield lambda note: print(f"{unit}: {note}", file=sys.stderr)
        return
    with tqdm(total=total, unit=unit, desc=task) as progress_bar:

        def advance(note: str) -> None:
            progress_bar.set_postfix_str(note, refresh=False)
            progress_bar.update()

        yield advance


@single_threaded_blas()
def run_jobs(
    function: Callable[..., Result],
    jobs: Sequence[Sequence[object]],
    n_jobs: int | None,
    verbose: int = 0,
) -> list[Result]:
    """Return ``[function(*job) for job in jobs]``, computed by `n_jobs` joblib workers."""
    if not jobs:
        return []
    if not verbose and min(len(jobs), effective_n_jobs(n_jobs)) == 1:
        return [function(*job) for job in jobs]

    batch_size = JOBS_PER_WORKER_IN_BATCH * effective_n_jobs(n_jobs) if verbose else len(jobs)
    results = []
    with progress(verbose, "column", len(jobs)) as advance, Parallel(n_jobs) as parallel:
        for start in range(0, len(jobs), batch_size):
            batch = jobs[start : start + batch_size]
            for result in parallel(delayed(function)(*job) for job in batch):
                results.append(result)
                advance(f"{len(results)} fitted")
    return results
