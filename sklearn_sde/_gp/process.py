"""The fitted model as a Gaussian process: a linear mean, plus a stationary process."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from sklearn.utils import gen_batches

from .._data.record import Record
from .conditioning.filtering import filter_stack
from .conditioning.positions import row_positions
from .conditioning.routes import Router
from .conditioning.units import Stack
from .covariance import Covariance
from .mean.drift import (
    agile_walk_variance,
    estimate_walk_variances,
    project_residuals,
    with_random_walk,
)
from .mean.level import moved_levels, recent_move_weights
from .mean.linear import (
    FITTED,
    UNIT_PRIOR,
    WIDE_PRIOR,
    JointPosterior,
    LinearMean,
    MarginalsWithMean,
    MeanTerm,
)
from .mean.related import place_along_trends
from .mean.trend import Coordinates, observe, propose_trend
from .posterior import Marginals, Posterior
from .relations import Relation
from .spectrum import SpectrumModel

WALK_BATCH_SIZE = 16  # columns that are tested for a random walk at once, which bounds the memory


class GaussianProcess:
    """The model of one column or field, or of several columns and their relation.

    Its methods take a stack of records (see `posterior`), as `values` and their standard `errors`.
    A `record` supplies the rows' times or the response, if there are any. The level and the trend
    of the mean are the process's own. A caller adds the others as `terms`, and removes their
    offset from the values.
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
        terms: tuple[MeanTerm, ...] = (),
    ) -> Posterior:
        """Return the posterior given all the values.

        `solver` overrides the fit's. With `approximate`, the mean may be off by a few percent of
        the standard deviation, and takes fewer iterations.
        """
        return self.adapt(values, errors, record, solver, approximate, terms)[1]

    def adapt(
        self,
        values: np.ndarray,
        errors: np.ndarray | None,
        record: Record | None = None,
        solver: str | None = None,
        approximate: bool = False,
        terms: tuple[MeanTerm, ...] = (),
    ) -> tuple["GaussianProcess", Posterior]:
        """Return the process that suits these values, and its posterior; see `condition`.

        A record that does not follow the fitted level or trend gets its own slope, and a random
        walk for what that leaves; see `drift`. Any other record gets this process itself.
        """
        stack = Stack(values, errors)
        first = self.spectra[0]
        # One router serves all the adapted models, so that each solve starts from the one before.
        router = Router(self.covariance, solver or first.solver, approximate)

        def posterior_under(process: GaussianProcess) -> Posterior:
            router.covariance = process.covariance
            return process._joint_posterior(router, stack, record, terms)

        process = self
        posterior = posterior_under(process)
        walk_variances = process._walk_variances(posterior, record)
        if walk_variances.any() and first.trend and self._slope_precision == FITTED:
            coordinates = self._coordinates(values, record)
            proposal = propose_trend(coordinates, ~np.array(first.geometry.periodic))
            process = GaussianProcess([replace(first, trend=proposal.trend if proposal else None)])
            posterior = posterior_under(process)
            walk_variances = process._walk_variances(posterior, record)
        if walk_variances.any():
            process = process._with_walks(walk_variances)
            posterior = posterior_under(process)
        return process, posterior

    def filter(
        self,
        values: np.ndarray,
        errors: np.ndarray | None,
        record: Record,
        terms: tuple[MeanTerm, ...] = (),
    ) -> Marginals:
        """Return the distribution of each value, given its row and the rows before it.

        Where the recent predictions have erred to one side, the level has moved. A second filter,
        which follows the latest values closely, then takes over as far as that is evident.
        """
        mean = LinearMean(terms=terms) + self._causal_trend(values, record)
        stack = Stack(values - mean.offset, errors)
        filtered = filter_stack(self._causal_covariance, stack, record)
        if self.spectra[0].adapts and self.spectra[0].center:
            moved = recent_move_weights(filtered.residuals(), len(self.spectra))
            if moved.any():
                agile = filter_stack(self._agile_covariance, stack, record)
                filtered = filtered.mixed(agile, moved)
        return MarginalsWithMean(filtered, mean, len(self.spectra))

    def without_trend(self, values: np.ndarray, record: Record | None) -> np.ndarray:
        """Return the values minus the fitted trends."""
        return _subtract(values, self.trend(values, record).offset, record)

    def _joint_posterior(
        self, router: Router, stack: Stack, record: Record | None, terms: tuple[MeanTerm, ...]
    ) -> Posterior:
        """Return the posterior under exactly this model."""
        mean = LinearMean(terms=terms) + self.trend(stack.values, record)
        residuals = _subtract(stack.values, mean.offset, record)
        stationary = router.condition(Stack(residuals, stack.errors), record)

        # No solve has been made yet, so it costs little to start again from other levels.
        if self.spectra[0].center:
            levels = moved_levels(stationary, len(self.spectra))
            if levels.terms:
                mean += levels
                residuals = _subtract(residuals, levels.offset, record)
                stationary = router.condition(Stack(residuals, stack.errors), record)
        if not mean.terms and np.ndim(mean.offset) == 0:
            return stationary
        return JointPosterior(stationary, mean, len(self.spectra))

    # The trend

    def trend(self, values: np.ndarray, record: Record | None) -> LinearMean:
        """Return the trends of all columns in a stack.

        The trends of related columns also adapt to the stack: they follow a change of slope, and a
        column without values rises along with the others.
        """
        trend = self._fitted_trend(values, record)
        if not self._has_related_trends:
            return trend
        residuals = values - trend.offset
        if np.isnan(values).all(axis=1).any():
            trend += place_along_trends(self.spectra, self._coordinates(values, record), residuals)
        return trend + self._slope_changes(residuals, record)

    def _causal_trend(self, values: np.ndarray, record: Record) -> LinearMean:
        """Return the trends, as far as they are known from the first row with a value."""
        trend = self._fitted_trend(values, record)
        if not self._has_related_trends:
            return trend
        has_values = ~np.isnan(values).all(axis=0)
        is_first = np.arange(len(has_values)) == has_values.argmax()
        residuals = np.where(is_first, values - trend.offset, np.nan)
        coordinates = self._coordinates(values, record)
        return trend + place_along_trends(self.spectra, coordinates, residuals)

    def _slope_changes(self, residuals: np.ndarray, record: Record | None) -> LinearMean:
        """Return the slopes that related columns still show once their fitted trends are removed.

        A single column reveals such a change in the test for a random walk. In related columns that
        test can miss it, since each column seems to be explained by the others.
        """
        n_columns = len(self.spectra)
        offset = np.zeros(residuals.shape)
        for i, model in enumerate(self.spectra):
            if model.trend:
                coordinates = self._coordinates(residuals[i::n_columns], record)
                proposal = propose_trend(coordinates, np.array([True]))
                if proposal is not None:
                    offset[i::n_columns] = proposal.trend.as_mean(coordinates, i, FITTED).offset
        return LinearMean(offset)

    @property
    def _has_related_trends(self) -> bool:
        has_trend = any(model.trend for model in self.spectra)
        return has_trend and len(self.spectra) > 1 and not self.spectra[0].geometry.stacked

    def _fitted_trend(self, values: np.ndarray, record: Record | None) -> LinearMean:
        """Return each column's trend as it was fitted, from the column's first observation on."""
        if not any(model.trend for model in self.spectra):
            return LinearMean()
        n_columns = len(self.spectra)
        response = record.response if record else None
        offset = np.zeros((len(values), *response.window) if response else values.shape)
        terms: tuple[MeanTerm, ...] = ()
        for i, model in enumerate(self.spectra):
            if model.trend:
                column = values[i::n_columns]
                coordinates = self._coordinates(column, record)
                precision = FITTED if np.isnan(column).all() else self._slope_precision
                mean = model.trend.as_mean(coordinates, i, precision)
                offset[i::n_columns] = mean.offset
                terms += mean.terms
        return LinearMean(offset, terms)

    @property
    def _slope_precision(self) -> float:
        """How far a record may change the fitted slopes; see `MeanTerm`."""
        if self.spectra[0].geometry.stacked:
            return UNIT_PRIOR  # the fit knows only how the series' slopes scatter
        if len(self.spectra) > 1:
            return WIDE_PRIOR  # the fit took each column alone, so estimate them together now
        return FITTED

    def _coordinates(self, values: np.ndarray, record: Record | None) -> Coordinates:
        """Return where the records of a stack lie, each counted from its own origin in time."""
        geometry = self.spectra[0].geometry
        response = record.response if record else None
        return Coordinates(values, row_positions(geometry, record), response, geometry.stacked)

    # The random walk

    def _walk_variances(self, posterior: Posterior, record: Record | None) -> np.ndarray:
        """Return the variance per step of the random walk that each column needs, or 0."""
        n_columns = len(self.spectra)
        variances = np.zeros(n_columns)
        wandering = np.flatnonzero([model.may_wander for model in self.spectra])
        if not len(wandering):
            return variances
        positions = row_positions(self.spectra[0].geometry, record)
        response = record.response if record else None
        residuals = posterior.residuals()
        for batch in gen_batches(len(wandering), WALK_BATCH_SIZE):
            columns = wandering[batch]
            variances[columns] = estimate_walk_variances(
                [self.spectra[i] for i in columns],
                self.covariance.conditional_spectra[columns],
                [project_residuals(residuals[i::n_columns], positions, response) for i in columns],
            )
        return variances

    def _with_walks(self, variances: Sequence[float] | np.ndarray) -> "GaussianProcess":
        return GaussianProcess(list(map(with_random_walk, self.spectra, variances)), self.relation)

    @cached_property
    def _causal_covariance(self) -> Covariance:
        """A filter includes the walk that the training data showed from the start."""
        variances = [model.drift for model in self.spectra]
        if any(variances):
            return self._with_walks(variances).covariance
        return self.covariance

    @cached_property
    def _agile_covariance(self) -> Covariance:
        """The covariance under which a filter reaches a new level within a few rows."""
        return self._with_walks(list(map(agile_walk_variance, self.spectra))).covariance


def _subtract(values: np.ndarray, offset: np.ndarray | float, record: Record | None) -> np.ndarray:
    """Return the values as they would be if their fields were lower by an offset."""
    if not isinstance(offset, np.ndarray):
        return values
    return values - observe(offset, record.response if record else None)
