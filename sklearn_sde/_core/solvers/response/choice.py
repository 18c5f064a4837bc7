"""The choice among the solvers for a response."""

from typing import Any

from ...response import ResponseData
from ..covariance import Circulant
from ..posterior import Posterior
from .banded import BandedResponse, is_banded
from .base import ResponsePosterior
from .dense import DenseResponse
from .scattered import ScatteredResponse

# Readings up to which the dense solver is the faster: of a banded series, of other rows that
# have a place, and of rows that have none.
FEW_BANDED, FEW_PLACED, FEW_OTHERS = 400, 700, 2500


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
    banded = is_banded(data)
    few = FEW_BANDED if banded else FEW_PLACED if data.is_sketched else FEW_OTHERS
    if solver == "dense" or (solver == "auto" and data.n_observed <= few):
        return DenseResponse(data, covariance, noise)
    kind: Any = BandedResponse if banded else ScatteredResponse
    return kind(
        data, covariance, noise, seed, tolerance, previous if isinstance(previous, kind) else None
    )
