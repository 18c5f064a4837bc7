"""The choice between the dense and the iterative solver."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from .dense import DensePosterior
from .indirect import Indirect
from .iterative import IterativePosterior
from .kernel import Kernel
from .observations import Observations
from .posterior import Posterior
from .r_choice import condition_each

WORTH_RELAYING = 2**15  # cells of a field; with fewer, a solve is too quick to matter
_relay: ContextVar[list[IterativePosterior] | None] = ContextVar("relay", default=None)


@contextmanager
def relaying() -> Iterator[None]:
    """Let the fill of a large field carry on the last solve of its fit, for the same data."""
    token = _relay.set([])
    try:
        yield
    finally:
        _relay.reset(token)


def dense_entries(data: Observations) -> int:
    """Count the matrix entries that the dense solver would hold."""
    return int(np.sum(np.count_nonzero(data.observed, axis=data.grid.axes) ** 2))


def condition(
    data: Observations,
    covariance: Kernel,
    solver: str,
    seed: int,
    tolerance: float | None = None,
    previous: Posterior | None = None,
    noise: float = 0.0,
) -> Posterior:
    """Return the posterior by the named solver, or by the faster one for "auto".

    Only a response needs to know the `noise`, the white part of the covariance's spectrum.
    """
    if isinstance(data, Indirect):
        return condition_each(data, covariance, noise, solver, seed, tolerance, previous)
    if solver == "auto":
        # Conjugate gradients take more, and dearer, steps on more than one axis.
        per_cell = 30 if data.grid.ndim == 1 else 400
        budget = np.clip(per_cell * data.values.size, 400**2, 1500**2)
        small = dense_entries(data) <= budget and len(data.values) <= 256
        solver = "dense" if small else "iterative"
    if solver == "dense":
        return DensePosterior(data, covariance)
    warm = previous if isinstance(previous, IterativePosterior) else None
    relay = _relay.get()
    if relay is None or data.grid.ndim == 1 or data.values.size < WORTH_RELAYING:
        return IterativePosterior(data, covariance, seed, tolerance, warm)
    if relay and _are_same((last := relay.pop()).data, data) and tolerance is None:
        warm = last
    posterior = IterativePosterior(data, covariance, seed, tolerance, warm)
    if tolerance is not None:  # as it is in the rounds of a fit
        relay.append(posterior)
    return posterior


def _are_same(first: Observations, second: Observations) -> bool:
    return first is second or (
        first.shape == second.shape
        and np.array_equal(first.free, second.free)
        and np.allclose(first.values, second.values, rtol=0, atol=1e-12)
    )
