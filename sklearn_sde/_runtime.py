"""Threads, workers and progress reports around a long computation."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limits: list[Any] = []
_controller = cache(ThreadpoolController)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread: the matrices here are too small to gain from more.

    The limit is global to the process, so only the last thread to leave lifts it.
    """
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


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


def run_all(
    function: Callable[..., Any], jobs: list[Any], n_jobs: int | None, verbose: int = 0
) -> list[Any]:
    """Call a function with each tuple of arguments, through joblib."""
    if len(jobs) < 2:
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
