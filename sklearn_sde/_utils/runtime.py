"""Threads, workers, warnings and progress reports around a long computation."""

import inspect
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

_owner = threading.Lock()
_blas = cache(lambda: ThreadpoolController().select(user_api="blas"))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, and point at the caller's line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "sklearn_sde":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, as the matrices here are small.

    The limit is global to the process, and only the thread that set it can lift it.
    So the first thread in owns it, and the others leave it alone.
    """
    with ExitStack() as stack:
        if _owner.acquire(blocking=False):
            stack.callback(_owner.release)
            stack.enter_context(_blas().limit(limits=1))
        yield


@contextmanager
def progress(verbose: int, unit: str, total: int | None = None) -> Iterator[Callable[[str], None]]:
    """Yield a function to call with a note after each step; it draws a bar if verbose."""
    if not verbose:
        yield lambda note: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        yield lambda note: print(f"{unit}: {note}", file=sys.stderr)
        return
    with tqdm(total=total, unit=unit, desc="Fitting") as bar:

        def advance(note: str) -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update()

        yield advance


@single_threaded_blas()
def run_all(
    function: Callable[..., Any], jobs: list[Any], n_jobs: int | None, verbose: int = 0
) -> list[Any]:
    """Call a function with each tuple of arguments, through joblib."""
    if not jobs or (not verbose and min(len(jobs), effective_n_jobs(n_jobs)) == 1):
        return [function(*job) for job in jobs]
    # Not every backend can hand results back one by one, so a bar moves by batches.
    size = 4 * effective_n_jobs(n_jobs) if verbose else len(jobs)
    results = []
    with progress(verbose, "column", len(jobs)) as advance, Parallel(n_jobs) as parallel:
        for start in range(0, len(jobs), size):
            for result in parallel(delayed(function)(*job) for job in jobs[start : start + size]):
                results.append(result)
                advance(f"{len(results)} fitted")
    return results
