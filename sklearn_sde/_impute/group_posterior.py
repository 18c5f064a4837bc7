"""The posterior of a group's gaps, from which any number of results can be read."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from .._data.record import Record
from .._gp.censoring import Propagation, TruncatedNormal
from .._gp.forecast import wraparound_correction
from .._gp.posterior import COARSE_STD_RTOL, Marginals, Posterior
from .._gp.process import GaussianProcess
from .._gp.relations import Factors
from .._mean.column_mean import ColumnMean
from .._uncertainty.bursts import Scores, scores_with_bursts
from .._uncertainty.distribution import GapDistribution
from .._uncertainty.inflation import loading_inflation
from .._uncertainty.local_scale import LocalScale
from .._uncertainty.residuals import residual_classes
from .censored.values import CensoredValues
from .column import Column
from .fill import Fill, Request


class GroupData(NamedTuple):
    """What a group's posterior is conditioned on. The lists have an entry for each column."""

    parts: Sequence[Record]
    informative: Sequence[Record]  # the parts without the values that the posterior left out
    targets: Sequence[np.ndarray]
    values: np.ndarray  # the stack of the transformed, informative parts
    where: np.ndarray  # the targets, laid out like that stack
    causal: bool
    is_censored: np.ndarray  # laid out like the stack too, or just False
    propagation: Propagation | None  # for the censored cells


class GroupPosterior:
    """Turns the Gaussian posterior of a stack into each column's results, and caches the steps.

    Parameters
    ----------
    columns : sequence of Column
        With the spectra under which the posterior was found, which may have adapted to the data.
    process : GaussianProcess
        The group's, as it was fitted.
    posterior : Marginals
        A `Posterior`, unless the fill is causal.
    data : GroupData
    """

    def __init__(
        self,
        columns: Sequence[Column],
        process: GaussianProcess,
        posterior: Marginals,
        data: GroupData,
    ) -> None:
        self._columns = columns
        self._process = process
        self._posterior = posterior
        self._data = data

    def fill(self, request: Request, means: Mapping[int, ColumnMean]) -> list[Fill]:
        """Return the fill of each column, with one entry for each of its target cells."""
        # A quick std is enough for the mean under a log transform. Since the values never depend
        # on the accurate std, they are the same whether or not that was asked for.
        has_transform = any(column.transform for column in self._columns)
        std_for_mean = self._coarse_std if has_transform else np.zeros(self._mean.shape)
        std_for_draws, scores = self._draw(request) if request.n_draws else (None, None)

        fills = []
        for i in range(len(self._columns)):
            distribution = partial(self._distribution, i, means.get(i), request)
            # The mean leaves out the local volatility, whose noise would make it less steady.
            values = distribution(std_for_mean).moments()[0]
            std = None
            quantiles: tuple[np.ndarray, ...] = ()
            draws: tuple[np.ndarray, ...] = ()
            if request.std or request.levels:
                accurate = distribution(self._accurate_std, self._local_scales[i])
                std = accurate.moments()[1] if request.std else None
                quantiles = accurate.quantiles(request.levels)
            if scores is not None:
                assert std_for_draws is not None
                own_scores = Scores(*(self._at_targets(array, i) for array in scores))
                drawn = distribution(std_for_draws, self._local_scales[i])
                draws = tuple(drawn.draws(own_scores, values, request.spawn(i).sampler()))
            fill = Fill(values, quantiles, std, draws, self._converged)
            if self._data.propagation is not None:
                self._insert_censored(fill, i, means.get(i), scores, request)
            fills.append(fill)
        return fills

    @property
    def _converged(self) -> bool:
        propagation = self._data.propagation
        return self._posterior.converged and (propagation is None or propagation.converged)

    # Censored values

    def _insert_censored(
        self, fill: Fill, i: int, mean: ColumnMean | None, scores: Scores | None, request: Request
    ) -> None:
        """Overwrite the results at column i's censored targets, which keep to their limits."""
        data = self._data
        assert data.propagation is not None
        is_censored = self._at_targets(data.is_censored, i)
        own = self._at_targets(self._censored_positions, i)[is_censored]
        marginals = TruncatedNormal(*(array[own] for array in data.propagation.marginals))
        own_scores = (
            None if scores is None else self._at_targets(scores.gaussian, i)[:, is_censored]
        )
        fill.insert(
            (), is_censored, self._censored_values(i, mean).fill(marginals, own_scores, request)
        )

    @cached_property
    def _censored_positions(self) -> np.ndarray:
        """The position of each censored cell of the stack among all censored cells."""
        return np.cumsum(self._data.is_censored).reshape(self._data.where.shape) - 1

    def _censored_values(self, i: int, mean: ColumnMean | None) -> CensoredValues:
        part = self._data.informative[i]
        cells = self._data.targets[i] & part.is_censored
        return CensoredValues(part, cells, self._columns[i].transform, mean)

    # Gaps

    def _distribution(
        self,
        i: int,
        column_mean: ColumnMean | None,
        request: Request,
        std: np.ndarray,
        local_scale: LocalScale | None = None,
    ) -> GapDistribution:
        """Return the distribution of column i's gaps, given the Gaussian `std` of the stack."""
        shift, added_variance = self._forecast_correction
        mean = self._at_targets(self._mean, i) + self._at_targets(shift, i)
        std = self._at_targets(std, i)
        if request.needs_uncertainty:
            std = std * self._at_targets(self._loading_inflation, i)
        std = np.sqrt(std**2 + self._at_targets(added_variance, i))
        data = self._data
        return self._columns[i].distribution(
            data.parts[i], data.targets[i], mean, std, data.causal, column_mean, local_scale
        )

    def _at_targets(self, array: np.ndarray | float, i: int) -> np.ndarray:
        """Select column i's targets from a stack, or from one stack for each draw.

        A scalar applies to every cell, and is returned as it is.
        """
        array = np.asarray(array)
        if array.ndim == 0:
            return array
        where = self._data.where
        records = slice(i, None, len(self._columns))
        if array.ndim == where.ndim:
            return array[records][where[records]]
        return array[:, records][:, where[records]]

    # The Gaussian posterior

    @cached_property
    def _mean(self) -> np.ndarray:
        return self._posterior.mean(self._data.where, noise=True)

    @cached_property
    def _coarse_std(self) -> np.ndarray:
        return self._posterior.std(self._data.where, noise=True, rtol=COARSE_STD_RTOL)

    @cached_property
    def _accurate_std(self) -> np.ndarray:
        return self._posterior.std(self._data.where, noise=True)

    def _draw(self, request: Request) -> tuple[np.ndarray, Scores]:
        """Return a std of the stack, and joint draws in units of that std."""
        std = self._accurate_std if request.draws_match_std else self._coarse_std
        sampler = request.spawn(len(self._columns)).sampler()
        posterior = cast(Posterior, self._posterior)  # a causal fill allows no draws
        draws = posterior.sample(self._data.where, sampler.n_independent, request.seed, noise=True)
        gaussian = sampler.with_mirror_images((draws - self._mean) / np.where(std, std, 1))
        has_bursts = np.array([column.volatility is not None for column in self._columns])
        if not has_bursts.any():
            return std, Scores(gaussian, np.broadcast_to(0.5, gaussian.shape))
        return std, scores_with_bursts(gaussian, self._data.where, has_bursts, sampler)

    # Errors of the model

    @cached_property
    def _without_trends(self) -> np.ndarray:
        """The filled stack, as the spectra describe it."""
        data = self._data
        trends = self._process.trend(data.values, data.parts[0]).offset
        return np.where(data.where, self._mean, data.values) - trends

    @cached_property
    def _loading_inflation(self) -> np.ndarray | float:
        """The factor on the std for the errors of factor loadings."""
        relation = self._process.relation
        if not isinstance(relation, Factors):
            return 1.0
        return loading_inflation(relation, self._process.spectra, self._without_trends)

    @cached_property
    def _forecast_correction(self) -> tuple[np.ndarray | float, np.ndarray | float]:
        """What to add to the mean and the variance of forecasts, for the periodic grid."""
        data = self._data
        is_on_grid = self._columns[0].is_single_series and data.parts[0].times is None
        observed = ~np.isnan(data.values).all(axis=0)
        if not is_on_grid or data.causal or (observed[0] and observed[-1]):
            return 0.0, 0.0
        corrections = [
            wraparound_correction(column.spectrum, series, observed)
            for column, series in zip(self._columns, self._without_trends, strict=True)
        ]
        shift, added_variance = np.stack(corrections, axis=1)
        return shift, added_variance

    @cached_property
    def _local_scales(self) -> Sequence[LocalScale | None]:
        """How each column's residuals rescale the variance at its targets."""
        data, n_columns = self._data, len(self._columns)
        columns = [
            column.with_spectrum(spectrum)
            for column, spectrum in zip(self._columns, self._process.spectra, strict=True)
        ]
        if not any(column.follows_residuals(data.causal) for column in columns):
            return [None] * n_columns
        residuals, variances = self._posterior.residuals(), self._posterior.residual_variances()
        classes = residual_classes(~np.isnan(residuals), n_columns)
        fractions = self._process.covariance.unexplained_fractions
        scales = []
        for i, (column, part) in enumerate(zip(columns, data.informative, strict=True)):
            own = slice(i, None, n_columns)
            scatter = column.scatter(
                part, residuals[own], variances[own], classes[own], data.causal
            )
            scale = column.local_scale(part, data.targets[i], scatter, data.causal, fractions[i])
            scales.append(scale)
        return scales
