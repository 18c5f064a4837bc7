"""The choice among the solvers for a response."""

from ...response import ResponseData
from ..covariance import Circulant
from ..posterior import Posterior
from .banded import BandedResponse, is_banded
from .base import ResponsePosterior
from .dense import DenseResponse

FEW_BANDED = 400  # readings of a series up to which exact traces are worth their cost


def condition_through(
    data: ResponseData,
    covariance: Circulant,
    noise: float,
    solver: str,
    seed: int,
    tolerance: float | None = None,
    previous: Posterior | None = None,
) -> ResponsePosterior:
    """Return the posterior by the named solver, or by the faster one for "auto"."""
    if solver == "dense" or (solver == "auto" and data.n_observed <= FEW_BANDED):
        return DenseResponse(data, covariance, noise)
    if not is_banded(data):
        return DenseResponse(data, covariance, noise)
    warm = previous if isinstance(previous, BandedResponse) else None
    return BandedResponse(data, covariance, noise, seed, tolerance, warm)
