"""The interfaces of a preconditioner M. Batches of vectors have shape (n_vectors, n_unknowns)."""

from typing import Protocol, runtime_checkable

import numpy as np


class Preconditioner(Protocol):
    """A positive definite approximation M of a system matrix that is cheap to invert."""

    def solve(self, b: np.ndarray, /) -> np.ndarray:
        """Return ``M^-1 b`` for each row of b."""


@runtime_checkable
class FactoredPreconditioner(Preconditioner, Protocol):
    """A preconditioner with a known factor, ``M = L L'``, as a log determinant needs."""

    @property
    def log_det(self) -> float:
        """The log determinant of M."""

    def colour(self, w: np.ndarray, /) -> np.ndarray:
        """Return ``L w`` for each row of w, which has covariance M if w is white noise."""


@runtime_checkable
class VariancePreconditioner(Preconditioner, Protocol):
    """A preconditioner that gives approximate posterior variances, for use as a control variate."""

    def inverse_diagonal(self) -> np.ndarray:
        """Return the diagonal of ``M^-1``."""
