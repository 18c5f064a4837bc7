"""The contracts between the Gaussian process and the layers that use it.

Records come as a *stack* of shape (n_records, *window), with NaN in the gaps. If the process
describes several columns, these take turns along axis 0: record ``i`` belongs to column
``i % n_columns``, and each run of `n_columns` records is one independent *set*.

All results have the shape of the stack, or that of the fields behind a response, and are in the
units of the data. Two arguments recur:

where : boolean array of that shape
    The entries that are needed; the others are arbitrary. For a mean, None stands for all.
noise : bool
    True describes what a measurement would have shown, and False the noise-free field.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

# Large problems estimate a standard deviation from draws. These are the RMS relative errors of
STD_RTOL = 0.04  # one that the user sees,
COARSE_STD_RTOL = 0.15  # and of one that only corrects a mean or standardises a draw.


class Marginals(Protocol):
    """The distribution of each entry by itself, which is all that a causal filter supplies."""

    @property
    def converged(self) -> bool:
        """Whether all solves so far have reached their tolerance."""

    def mean(self, where: np.ndarray | None = None, *, noise: bool) -> np.ndarray:
        """Return the posterior mean."""

    def std(self, where: np.ndarray, *, noise: bool, rtol: float = STD_RTOL) -> np.ndarray:
        """Return the posterior standard deviation, with an RMS relative error of `rtol`."""

    def residuals(self) -> np.ndarray:
        """Return how far each observation departs from what the others predict; NaN in gaps.

        That is ``C^-1 d`` for standardised observations d with covariance C. A causal filter
        returns its standardised innovations instead.
        """

    def residual_variances(self) -> np.ndarray:
        """Return the variance of each of the `residuals` under the model; NaN in gaps.

        A large problem gives an estimate that is unbiased, but rough.
        """


class Posterior(Marginals, Protocol):
    """The joint distribution of all entries. Nothing is computed until it is asked for."""

    def sample(self, where: np.ndarray, n: int, seed: int, *, noise: bool) -> np.ndarray:
        """Return `n` joint draws, along a new first axis."""

    def log_likelihood(self) -> float:
        """Return the log density of the observations."""


class Solution(NamedTuple):
    """What conditioning makes of k further fields b, which are observed like the data d.

    Each entry is a function, since few callers need all three.
    """

    # Takes `where` and `noise`. Returns the posterior mean for each b, as (k, *shape).
    mean: Callable[[np.ndarray | None, bool], np.ndarray]
    # Returns the `Marginals.residuals` for each b.
    residuals: Callable[[], np.ndarray]
    # Takes a number n of equal, independent runs of records. Returns ``[d, b]' C^-1 [d, b]`` for
    # each run, as (n, 1 + k, 1 + k).
    gram: Callable[[int], np.ndarray]


class Average(NamedTuple):
    """How far each record's average lies from the fitted level, and its variance by chance."""

    difference: np.ndarray
    variance: np.ndarray


class StationaryPosterior(Posterior, Protocol):
    """The posterior around the fitted level, with what a linear mean needs besides."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the results."""

    def average(self) -> Average:
        """Compare each record's average with the fitted level. This takes no solve."""

    def solve(self, fields: np.ndarray, tolerance: float) -> Solution:
        """Condition a process of mean 0 on each of some fields, of shape (k, *shape), at once.

        `tolerance` bounds the squared error of each, relative to the posterior covariance.
        """
