"""The fitted model as a Gaussian process: a trend, plus a stationary process with known spectra."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._data.record import Record
from .conditioning.filtering import filter_stack
from .conditioning.positions import row_positions
from .conditioning.routes import Router
from .conditioning.units import Stack
from .covariance import Covariance
from .drift import estimate_walk_variance, project_residuals, with_random_walk
from .posterior import Marginals, Posterior
from .relations import Relation
from .spectrum import SpectrumModel
from .trend import Coordinates, MarginalsWithTrend, PosteriorWithTrend, Trend


class GaussianProcess:
    """The model of one column or field, or of several columns and their relation.

    Its methods take a stack of records (see `posterior`), as `values` and their standard `errors`.
    A `record` supplies the rows' times or the response, if there are any.
    """

    def __init__(self, spectra: Sequence[SpectrumModel], relation: Relation | None = None) -> None:
        self.spectra = spectra
        self.relation = relation
        self.covariance = Covariance(spectra, relation)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Send the model to a worker process without the caches."""
        return type(self), (self.spectra, self.relation)

    def condition(
        self,
        values: np.ndarray,
        errors: np.ndarray | None,
        record: Record | None = None,
        solver: str | None = None,
        approximate: bool = False,
    ) -> Posterior:
        """Return the posterior given all the values.

        If the fit removed a trend or steps, the record may not follow them. It then gets its own
        slope, and a random walk for what that leaves; see `drift`.

        `solver` overrides the fit's. With `approximate`, the mean may be off by a few percent of
        the standard deviation, and takes fewer iterations.
        """
        stack = Stack(values, errors)
        solver = solver or self.spectra[0].solver
        if not any(model.drift for model in self.spectra):
            return self._posterior(stack, record, solver, approximate)

        process = self
        posterior = process._posterior(stack, record, solver)
        walk_variances = process._walk_variances(posterior, record)
        coordinates = self._trend_coordinates(values, record)
        if walk_variances.any() and coordinates is not None:
            open_axes = ~np.array(self.spectra[0].geometry.periodic)
            trend = Trend.propose(coordinates, values, open_axes)
            process = GaussianProcess([replace(self.spectra[0], trend=trend)])
            posterior = process._posterior(stack, record, solver)
            walk_variances = process._walk_variances(posterior, record)
        if not walk_variances.any():
            return posterior
        return process._with_walks(walk_variances)._posterior(stack, record, solver, approximate)

    def filter(self, values: np.ndarray, errors: np.ndarray | None, record: Record) -> Marginals:
        """Return the distribution of each value, given its row and the rows before it."""
        detrended = Stack(self.without_trend(values, record), errors)
        marginals = filter_stack(self._causal_covariance, detrended, record)
        trend, coordinates = self.spectra[0].trend, self._trend_coordinates(values, record)
        if trend is None or coordinates is None:
            return marginals
        return MarginalsWithTrend(marginals, trend, coordinates)

    def without_trend(self, values: np.ndarray, record: Record | None) -> np.ndarray:
        """Return the values minus the fitted trend, if there is one."""
        trend, coordinates = self.spectra[0].trend, self._trend_coordinates(values, record)
        if trend is None or coordinates is None:
            return values
        return trend.subtract(coordinates, values)

    def _trend_coordinates(self, values: np.ndarray, record: Record | None) -> Coordinates | None:
        """Return where the values lie, if a trend applies. It does only to a single record."""
        if self.spectra[0].trend is None or len(values) > 1:
            return None
        positions = row_positions(self.spectra[0].geometry, record)
        times = None if positions is None else positions[0]
        return Coordinates(values, times, record.response if record else None)

    def _posterior(
        self, stack: Stack, record: Record | None, solver: str, approximate: bool = False
    ) -> Posterior:
        """Return the posterior under exactly this model."""
        router = Router(self.covariance, solver, approximate)
        trend, coordinates = self.spectra[0].trend, self._trend_coordinates(stack.values, record)
        if trend is None or coordinates is None:
            return router.condition(stack, record)
        detrended = Stack(trend.subtract(coordinates, stack.values), stack.errors)
        return PosteriorWithTrend(router.condition(detrended, record), trend, coordinates)

    def _walk_variances(self, posterior: Posterior, record: Record | None) -> np.ndarray:
        """Return the variance per step of the random walk that each column needs, or 0."""
        n_columns = len(self.spectra)
        positions = row_positions(self.spectra[0].geometry, record)
        response = record.response if record else None
        variances = np.zeros(n_columns)
        for i, model in enumerate(self.spectra):
            if model.drift:
                residuals = posterior.residuals()[i::n_columns]
                projected = project_residuals(residuals, positions, response)
                variances[i] = estimate_walk_variance(model, projected)
        return variances

    def _with_walks(self, variances: Sequence[float] | np.ndarray) -> "GaussianProcess":
        return GaussianProcess(list(map(with_random_walk, self.spectra, variances)), self.relation)

    @cached_property
    def _causal_covariance(self) -> Covariance:
        """A filter cannot wait for evidence of a random walk, so it includes one from the start."""
        variances = [model.drift for model in self.spectra]
        if any(variances):
            return self._with_walks(variances).covariance
        return self.covariance
