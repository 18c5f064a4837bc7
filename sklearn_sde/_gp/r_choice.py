"""The choice among the solvers for a response."""

from typing import Any

from .indirect import Indirect, ResponseData
from .kernel import Kernel
from .posterior import Posterior
from .r_banded import BandedResponse, is_banded
from .r_base import ResponsePosterior
from .r_dense import DenseResponse
from .r_scattered import ScatteredResponse
from .r_stack import StackedResponse

# Readings up to which the dense solver is the faster: of a banded series, of other rows that
# have a place, and of rows that have none.
FEW_BANDED, FEW_PLACED, FEW_OTHERS = 400, 700, 2500
PATIENCE = 0.1  # steps for each reading, which with the probes cost as much as the dense solver
MAX_DIRECT = 4000  # readings up to which that then takes over


def condition_through(
    data: ResponseData,
    covariance: Kernel,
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
    warm = previous if isinstance(previous, kind) else None
    if solver == "iterative" or data.n_observed > MAX_DIRECT:
        return kind(data, covariance, noise, seed, tolerance, warm)
    if not isinstance(previous, DenseResponse):
        posterior = kind(data, covariance, noise, seed, tolerance, warm)
        if posterior.solves_within(int(PATIENCE * data.n_observed)):
            return posterior
    return DenseResponse(data, covariance, noise)


def condition_each(
    data: Indirect,
    covariance: Kernel,
    noise: float,
    solver: str,
    seed: int,
    tolerance: float | None = None,
    previous: Posterior | None = None,
) -> ResponsePosterior | StackedResponse:
    """The same for any number of records."""
    if isinstance(data, ResponseData):
        return condition_through(data, covariance, noise, solver, seed, tolerance, previous)
    count = len(data.parts)
    before = previous.parts if isinstance(previous, StackedResponse) else [None] * count
    share = tolerance and tolerance / count
    parts = [
        condition_through(part, covariance, noise, solver, seed + i, share, last)
        for i, (part, last) in enumerate(zip(data.parts, before, strict=True))
    ]
    return StackedResponse(data, parts)
