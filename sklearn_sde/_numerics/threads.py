"""Threads for the large steps of a solve. No result depends on how many there are."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

WORTH_A_THREAD = 2**19  # cells of one pass; on fewer, threads mostly wait for each other

# A pool's own threads do not inherit it, so work that is nested stays where it is.
_pool: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)


@contextmanager
def allowed(count: int) -> Iterator[None]:
    """Let this thread hand its work to so many others. They start only if there is any."""
    with ThreadPoolExecutor(count) as pool:
        token = _pool.set((pool, count) if count > 1 else None)
        try:
            yield
        finally:
            _pool.reset(token)


def workers(size: int) -> int:
    """Return the number of threads for a pass over so many cells."""
    pool = _pool.get()
    return pool[1] if pool and size >= WORTH_A_THREAD else 1


def each(
    function: Callable[[Item], Result], items: Sequence[Item], size: float = inf
) -> list[Result]:
    """Map a function over the parts of a job: a pass over so many cells, or a longer one."""
    pool = _pool.get()
    if pool and len(items) > 1 and size >= WORTH_A_THREAD:
        return list(pool[0].map(function, items))
    return list(map(function, items))
