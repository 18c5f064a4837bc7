"""The choice between the dense and the iterative solver."""

import numpy as np

from ..data import Data
from ..response import Measured
from .covariance import Circulant
from .dense import DensePosterior
from .iterative import IterativePosterior
from .posterior import Posterior
from .response.choice import condition_each


def dense_entries(data: Data) -> int:
    """Count the matrix entries that the dense solver would hold."""
    return int(np.sum(np.count_nonzero(data.observed, axis=data.grid.axes) ** 2))


def condition(
    data: Data,
    covariance: Circulant,
    solver: str,
    seed: int,
    tolerance: float | None = None,
    previous: Posterior | None = None,
    noise: float = 0.0,
) -> Posterior:
    """Return the posterior by the named solver, or by the faster one for "auto".

    Only a response needs to know the `noise`, the white part of the covariance's spectrum.
    """
    if isinstance(data, Measured):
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
    return IterativePosterior(data, covariance, seed, tolerance, warm)
