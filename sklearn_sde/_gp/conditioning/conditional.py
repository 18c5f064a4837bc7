"""Turn a solver's flat, standardised results into a posterior with arrays in data units."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..._data.indirect import ResponseOperator
from ..posterior import STD_RTOL, Average, Solution
from ..solvers.base import Solver, Targets
from .units import Units


class Conditional:
    """The `StationaryPosterior` of a stack of records.

    Parameters
    ----------
    solver : Solver
        Has conditioned on the standardised observations.
    observed : boolean ndarray
        Marks the observations in the stack.
    units : Units
    average : callable
        Returns each record's `Average`, in standardised units.
    response : ResponseOperator, optional
        If given, the results are the fields behind it.
    interpolation : sparse array of shape (n_rows, n_cells), optional
        Gives each row from the solver's cells, if the rows lie between these.
    unresolved_variance : float
        A standardised variance at scales finer than the observations resolve, added to each entry.
    widening : float
        A factor on the solver's standard deviations, for the uncertainty of the fitted spectrum.
    """

    def __init__(
        self,
        solver: Solver,
        observed: np.ndarray,
        units: Units,
        average: Callable[[], Average],
        response: ResponseOperator | None = None,
        interpolation: sparse.csr_array | None = None,
        unresolved_variance: float = 0.0,
        widening: float = 1.0,
    ) -> None:
        self._solver = solver
        self._observed = observed
        self._average = average
        self._response = response
        self.shape = (len(observed), *response.window) if response else observed.shape
        by_record = (-1, *[1] * len(self.shape[1:]))
        self._level = units.level.reshape(by_record)
        self._scale = units.scale.reshape(by_record)
        self._interpolation = interpolation
        self._unresolved_variance = unresolved_variance
        self._widening = widening
        self._last_targets: tuple[np.ndarray, Targets] | None = None

    @property
    def converged(self) -> bool:
        return self._solver.converged

    def mean(self, where: np.ndarray | None = None, *, noise: bool) -> np.ndarray:
        where, targets = self._targets(where)
        mean = self._scatter(self._solver.predict(targets, not noise), where)
        return self._level + self._scale * mean

    def std(self, where: np.ndarray, *, noise: bool, rtol: float = STD_RTOL) -> np.ndarray:
        where, targets = self._targets(where)
        variance = self._scatter(self._solver.variance(targets, not noise, rtol), where)
        return self._scale * np.sqrt(self._widening**2 * variance + self._unresolved_variance)

    def sample(self, where: np.ndarray, n: int, seed: int, *, noise: bool) -> np.ndarray:
        rng = np.random.default_rng(seed)
        where, targets = self._targets(where)
        draws = self._solver.draw(targets, not noise, n, rng)
        if self._widening != 1:
            deviations = draws - self._solver.predict(targets, not noise)
            draws += (self._widening - 1) * deviations
        draws = rng.normal(self._scatter(draws, where), np.sqrt(self._unresolved_variance))
        return self._level + self._scale * draws

    def residuals(self) -> np.ndarray:
        return self._at_observations(self._solver.weights)

    def residual_variances(self) -> np.ndarray:
        return self._at_observations(self._solver.weight_variances())

    def average(self) -> Average:
        difference, variance = self._average()
        scale = self._scale.ravel()
        return Average(scale * difference, scale**2 * variance)

    def solve(self, fields: np.ndarray, tolerance: float) -> Solution:
        values = fields / self._scale
        if self._response:
            flat = values.reshape(-1, self._response.matrix.shape[1])
            values = (self._response.matrix @ flat.T).T.reshape(-1, *self._observed.shape)
        solved = self._solver.solve(values[:, self._observed], tolerance)

        def mean(where: np.ndarray | None, noise: bool) -> np.ndarray:
            where, targets = self._targets(where)
            return self._scale * self._scatter(solved.predict(targets, not noise), where)

        return Solution(mean, lambda: self._at_observations(solved.weights()), solved.gram)

    def log_likelihood(self) -> float:
        counts = self._observed.reshape(len(self._observed), -1).sum(axis=1)
        log_jacobian = -float(np.sum(counts * np.log(self._scale.ravel())))
        return self._solver.log_likelihood() + log_jacobian

    def _targets(self, where: np.ndarray | None) -> tuple[np.ndarray, Targets]:
        """Return the mask of the needed entries, and the same as the solver takes it.

        A solver goes on from its earlier draws if it is given the very same object again.
        """
        if where is None:
            where = np.ones(self.shape, bool)
        if self._interpolation is None:
            return where, where
        if self._last_targets is None or where is not self._last_targets[0]:
            self._last_targets = where, self._interpolation[np.flatnonzero(where)]
        return self._last_targets

    def _at_observations(self, flat: np.ndarray) -> np.ndarray:
        """Put the last axis of a solver's result at the observations, and NaN in the gaps."""
        result = np.full(flat.shape[:-1] + self._observed.shape, np.nan)
        result[..., self._observed] = flat
        return result

    def _scatter(self, flat: np.ndarray, where: np.ndarray) -> np.ndarray:
        """Put the last axis of a solver's result in the marked entries, and 0 elsewhere."""
        result = np.zeros(flat.shape[:-1] + self.shape)
        result[..., where] = flat
        return result
