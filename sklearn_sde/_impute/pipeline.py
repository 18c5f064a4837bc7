"""All that an imputer learns, and the order of the steps around the Gaussian process.

A fill goes through these steps, and then undoes the first:

1. Angles are unwrapped, and meter readings are joined across their resets.
2. The learned bounds are attached.
3. The gaps of the covariates are filled.
4. The mean that covariates, the local clock and steps explain is evaluated, and removed.
5. Outliers in what it leaves become gaps.
6. The `PanelModel` fills each series, and adds the mean with its uncertainty.

The methods take one `Record` for each series of the input.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from .._data.record import Key, Record, count_observed
from .._mean.column_mean import ColumnMean
from .._mean.covariates import MAX_LAG_STEPS
from .._multivariate.channels import column_indexers
from .._preprocessing.angles import Angle
from .._preprocessing.bounds import Bounds
from .._preprocessing.kinds import learn_kind
from .._preprocessing.meters import Meter, find_stalls
from .._preprocessing.outliers.gross import data_radius, is_gross_outlier
from .._preprocessing.outliers.stuck import is_long_plateau
from .censored.fit import N_FITS, start_censored_fit, with_stand_ins
from .column import Column
from .fill import Fill, Index, Request
from .grouping import TableLearner
from .means import Covariates, MeanModel, RecordMeans, remove_means
from .panel import PanelModel
from .table import Likelihood, TableModel

# Keys from which these steps spawn their random numbers.
COVARIATE_STREAM = 0
MEAN_STREAM = 1
CENSORING_STREAM = 2


class Policy(NamedTuple):
    """The imputer's parameters that act when a fitted model is applied."""

    outliers: str | None  # "ignore", "replace" or None
    floors: Collection[int]  # the columns whose fills keep to a learned lower bound
    ceilings: Collection[int]  # and to a learned upper bound
    n_jobs: int | None


class Prepared(NamedTuple):
    """One series after all the steps but the last."""

    record: Record  # unwrapped and with its bounds, but still with its means and outliers
    covariates: Fill | None  # the record with the gaps of its covariates filled, if it has any
    means: RecordMeans
    residual: Record  # without the means and the outliers
    outliers: np.ndarray  # marks them


class CompleteColumn(NamedTuple):
    """One column of one series with all its gaps filled, and the steps that led to its spectrum."""

    model: Column
    residual: Record  # what was observed, without the mean and the outliers
    values: np.ndarray  # (n_rows,), unwrapped and with the mean
    mean: ColumnMean | None
    units: np.ndarray  # the level and the scale by which a pool standardises the residuals
    turns: np.ndarray  # (n_rows,), what wraps the values into angles or meter readings


@dataclass(frozen=True)
class Imputation:
    """The fitted model of an imputer. The dicts have the position of a column as their key."""

    panel: PanelModel
    kinds: dict[int, Angle | Meter]
    bounds: dict[int, Bounds]
    unobserved: np.ndarray  # marks the cells of a row in which the fit never had a value
    counts: np.ndarray | None = None  # (n_columns, 2): the observations, and the outliers
    means: MeanModel | None = None

    @classmethod
    def learn(
        cls,
        learner: TableLearner,
        records: Sequence[Record],
        channels: tuple[int, ...],
        kinds: Mapping[int, str],
        covariates: Covariates,
    ) -> "Imputation":
        """Fit each step to what the steps before it leave.

        `channels` are the axes that list the columns, and `kinds` names the columns that hold
        angles or meter readings.
        """
        count_observed(*records)
        learner = replace(learner, untransformed=(*kinds, *covariates.positions))
        if not any(record.is_censored.any() for record in records if record.censoring is not None):
            return cls._learn_once(learner, records, channels, kinds, covariates)

        indices = column_indexers(records[0].values.shape, channels)
        learner, completed = start_censored_fit(learner, records, indices, covariates.positions)
        model = cls._learn_once(learner, completed, channels, kinds, covariates)
        censored = [record.is_censored for record in records]
        policy = Policy("ignore" if learner.drops_outliers else None, (), (), learner.n_jobs)
        for number in range(1, N_FITS):
            request = Request(n_draws=1, seed=learner.learner.seed).spawn(CENSORING_STREAM, number)
            fills, _ = model.fill(records, censored, request, policy)
            completed = list(map(with_stand_ins, records, (fill.draws[0] for fill in fills)))
            model = cls._learn_once(learner, completed, channels, kinds, covariates)
        return model._without_bounds_at_limits(records)

    def _without_bounds_at_limits(self, records: Sequence[Record]) -> "Imputation":
        """Drop each learned bound that would leave censored values no room beyond their limit."""
        bounds = {}
        for i, (floor, ceiling) in ((i, astuple(one)) for i, one in self.bounds.items()):
            for record in records:
                column = record[self._indices(record)[i]]
                if np.any(column.values[column.sides < 0] <= floor):
                    floor = -np.inf
                if np.any(column.values[column.sides > 0] >= ceiling):
                    ceiling = np.inf
            bounds[i] = Bounds(floor, ceiling)
        return replace(self, bounds=bounds)

    @classmethod
    def _learn_once(
        cls,
        learner: TableLearner,
        records: Sequence[Record],
        channels: tuple[int, ...],
        kinds: Mapping[int, str],
        covariates: Covariates,
    ) -> "Imputation":
        """Fit records that have stand-ins for any censored values."""
        indices = column_indexers(records[0].values.shape, channels)
        unobserved = np.all([np.isnan(record.values).all(axis=0) for record in records], axis=0)

        learned_kinds = {}
        for i, name in kinds.items():
            columns = (record[indices[i]] for record in records)
            most_observed = max(columns, key=lambda column: column.n_observed)
            learned_kinds[i] = learn_kind(
                name, most_observed.values.ravel(), most_observed.time_index
            )
        residuals = list(records)
        if learned_kinds and learner.drops_outliers:
            residuals = [one.without(_stalls(one, learned_kinds, indices)) for one in records]
        residuals = [_unwrap(record, learned_kinds, indices) for record in residuals]

        # A given spectrum, or a mean of zero, refers to the values as they are. The samples of a
        # batch have neither a clock nor the length to show lasting steps.
        mean_is_free = learner.frozen is None and learner.learner.center
        is_table = not learner.is_grid and records[0].values.ndim < 3
        means = None
        if covariates.names or (mean_is_free and is_table and learner.strategy != "batch"):
            means, residuals, removed = MeanModel.learn(learner, residuals, covariates)
            learner = replace(learner, removed_means=removed)

        panel = PanelModel.learn(learner, residuals, channels, unobserved)
        measured = [record.without_censored() for record in residuals]
        flags = panel.find_outliers(measured, causal=False) if learner.drops_outliers else None

        learned_bounds = {}
        counts = np.zeros((len(indices), 2), int)
        for i, index in enumerate(indices):
            values = np.concatenate(
                [one.without_censored().values[index].ravel() for one in records]
            )
            counts[i, 0] = np.count_nonzero(~np.isnan(values))
            if flags and i not in covariates.positions:  # one spike must not hide a bound
                is_outlier = np.concatenate([found[index].ravel() for found in flags])
                if means is not None and is_outlier.any():
                    is_outlier &= ~_may_rest_on_bound(values)
                counts[i, 1] = np.count_nonzero(is_outlier)
                values = values[~is_outlier]
            bounds = Bounds() if i in kinds else Bounds.learn(values)
            if bounds != Bounds():
                learned_bounds[i] = bounds
        return cls(panel, learned_kinds, learned_bounds, unobserved, counts, means)

    @property
    def table(self) -> TableModel:
        """The model of the only series, or the pooled model of a panel."""
        return self.panel.table

    @property
    def covariates(self) -> tuple[int, ...]:
        """The positions of the numeric covariates among the columns."""
        return self.means.covariates if self.means else ()

    @property
    def delay(self) -> int:
        """The number of rows for which a covariate's effect may last."""
        return MAX_LAG_STEPS if self.covariates else 0

    def memory(self, key: Key, causal: bool) -> int:
        """Return the number of a series' past rows that inform a fill."""
        return max(self.panel.memory(key, causal), self.delay)

    def without_crossed_bounds(
        self, records: Sequence[Record], policy: Policy, causal: bool
    ) -> "Imputation":
        """Return the model without the learned bounds that these records, less outliers, cross."""
        if not self.bounds:
            return self
        remaining = dict(self.bounds)
        for prepared in self._prepare(records, policy, Request(causal=causal)):
            values = prepared.record.without(prepared.outliers).values
            indices = self._indices(prepared.record)
            for i, bounds in remaining.items():
                floor, ceiling = bounds.unless_crossed(values[indices[i]], False)
                remaining[i] = Bounds(float(floor), float(ceiling))
        return replace(self, bounds=remaining)

    def turns_between(self, filled: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the whole turns that bring each filled angle closest to a value; 0 elsewhere."""
        shift = np.zeros(values.shape)
        indices = column_indexers(values.shape, self.table.channels)
        for i, kind in self.kinds.items():
            if isinstance(kind, Angle):
                shift[indices[i]] = kind.turn * np.rint((values - filled)[indices[i]] / kind.turn)
        return np.nan_to_num(shift)

    def find_outliers(self, records: Sequence[Record], causal: bool) -> list[np.ndarray]:
        """Mark the outliers of each record."""
        policy = Policy("ignore", floors=(), ceilings=(), n_jobs=None)
        return [one.outliers for one in self._prepare(records, policy, Request(causal=causal))]

    def fill(
        self,
        records: Sequence[Record],
        targets: Sequence[np.ndarray],
        request: Request,
        policy: Policy,
    ) -> tuple[list[Fill], Sequence[np.ndarray]]:
        """Return the fill of each record, and the cells that were filled.

        Those are the `targets` and, if the policy replaces them, the outliers.
        """
        series = self._prepare(records, policy, request)
        if policy.outliers == "replace":
            for prepared in series:
                prepared.outliers[: prepared.record.past] = False  # those rows are only context
            targets = [cells | one.outliers for cells, one in zip(targets, series, strict=True)]

        remaining = [cells.copy() for cells in targets]
        for cells in remaining:  # the covariates have been filled
            cells[..., self.covariates] = False
        residuals = [one.residual for one in series]
        means = [one.means for one in series]
        fills = self.panel.fill(residuals, remaining, request, means, policy.n_jobs)
        return list(map(self._finish, fills, records, series, targets)), targets

    def complete_columns(
        self, records: Sequence[Record], policy: Policy
    ) -> list[dict[int, CompleteColumn]]:
        """Fill all gaps and outliers of some series, and return each column that has a spectrum.

        Covariates are left out.
        """
        series = self._prepare(records, policy, Request())
        residuals = [one.residual for one in series]
        targets = [np.isnan(residual.without_censored().values) for residual in residuals]
        means = [one.means for one in series]
        # Unlike the mean, the median is the centre on the scale of a log transform too.
        fills = self.panel.fill(residuals, targets, Request(levels=(0.5,)), means, policy.n_jobs)

        results = []
        for record, prepared, fill, cells in zip(records, series, fills, targets, strict=True):
            unwrapped = np.where(cells, fill.quantiles[0], prepared.record.values)
            wrapped = Fill(unwrapped.copy())
            self._wrap(wrapped, record, cells)
            turns = np.where(cells, wrapped.values, record.values) - unwrapped
            table, units = self.panel.model_and_units(prepared.residual)
            columns = {}
            for i, index in enumerate(self._indices(record)):
                column = table.columns[i]
                if column is not None and i not in self.covariates:
                    columns[i] = CompleteColumn(
                        model=column,
                        residual=prepared.residual.without_censored()[index],
                        values=unwrapped[index].ravel(),
                        mean=prepared.means.get(i),
                        units=units[:, i],
                        turns=turns[index].ravel(),
                    )
            results.append(columns)
        return results

    def _finish(self, fill: Fill, record: Record, prepared: Prepared, cells: np.ndarray) -> Fill:
        """Put the covariates into a record's fill, and undo the first step."""
        if prepared.covariates is not None:
            for column in self.covariates:
                index = self._indices(record)[column]
                column_fill = prepared.covariates.map(itemgetter(index))
                fill.insert(index, cells[index], column_fill.map(itemgetter(cells[index])))
            fill = replace(fill, converged=fill.converged and prepared.covariates.converged)
        if prepared.record.floor is not None:
            for array in fill.estimates:  # rounding must not take a value across its bound
                np.clip(array, prepared.record.floor, prepared.record.ceiling, out=array)
        if record.censoring is not None:  # or across its limit
            sides = record.sides
            for array in fill.estimates:
                np.copyto(array, record.values, where=sides * (array - record.values) < 0)
        self._wrap(fill, record, cells)

        # All other cells come back exactly as they were.
        for array in fill.estimates:
            np.copyto(array, record.values, where=~cells)
        if fill.std is not None:
            fill.std[~cells & ~np.isnan(record.values)] = 0
        return fill

    def log_likelihood(self, records: Sequence[Record], policy: Policy) -> Likelihood:
        """Return the log density of the observations that are not outliers."""
        series = self._prepare(records, policy, Request())
        residuals = [one.residual for one in series]
        result = self.panel.log_likelihood(residuals, [one.means for one in series], policy.n_jobs)
        log_jacobian = 0.0
        for one in series:
            for column, mean in one.means.items():
                index = self._indices(one.record)[column]
                values, residual = (
                    one.record.without_censored().values[index],
                    one.residual.values[index],
                )
                log_jacobian += mean.log_jacobian(values, residual)
        return result._replace(total=result.total + log_jacobian)

    def _indices(self, record: Record) -> list[Index]:
        """Return the index of each column in a record."""
        return column_indexers(record.values.shape, self.table.channels)

    def _prepare(
        self, records: Sequence[Record], policy: Policy, request: Request
    ) -> list[Prepared]:
        """Take each record through all the steps but the last."""
        stalls = []
        if self.kinds:
            if policy.outliers is not None:
                stalls = [_stalls(one, self.kinds, self._indices(one)) for one in records]
                records = list(map(Record.without, records, stalls))
            records = [_unwrap(record, self.kinds, self._indices(record)) for record in records]
        covariates = self._fill_covariates(records, policy, request)
        means: list[RecordMeans] = [{} for _ in records]
        if self.means is not None:
            n_rows = sum(len(record.values) for record in records)
            for i, record in enumerate(records):
                own_request = request.spawn(MEAN_STREAM, i)
                means[i] = self.means.evaluate(record, covariates[i], own_request, n_rows)

        def find_outliers() -> list[np.ndarray]:
            if policy.outliers is None:
                return [np.zeros(record.values.shape, bool) for record in records]
            measured = [
                remove_means(one.without_censored(), own)
                for one, own in zip(records, means, strict=True)
            ]
            return self.panel.find_outliers(measured, request.causal)

        flags = [mask.copy() for mask in request.remember("outliers", find_outliers)]
        for mask, is_stalled in zip(flags, stalls, strict=False):
            mask |= is_stalled
        series = []
        for record, filled, record_means, outliers in zip(
            records, covariates, means, flags, strict=True
        ):
            outliers[..., self.covariates] = False
            for column, mean in record_means.items():
                index = self._indices(record)[column]
                outliers[index] &= ~mean.has_unknown_effects[0]  # which may cause an odd value
                # Without its mean, a series that rests on a bound would look like a stuck sensor.
                bounds, values = self.bounds.get(column, Bounds()), record.values[index]
                is_on_bound = (values == bounds.floor) | (values == bounds.ceiling)
                outliers[index] &= ~(is_on_bound & is_long_plateau(values, request.causal))
            bounded = self._with_bounds(record, outliers, policy, request.causal)
            residual = remove_means(bounded.without(outliers), record_means)
            series.append(Prepared(bounded, filled, record_means, residual, outliers))
        return series

    def _fill_covariates(
        self, records: Sequence[Record], policy: Policy, request: Request
    ) -> Sequence[Fill | None]:
        """Fill all the gaps of the covariates, with their std, if there are any."""
        gaps = (
            [self.means.covariate_gaps(record) for record in records]
            if self.means and self.covariates
            else []
        )
        if not any(cells.any() for cells in gaps):
            return [None] * len(records)
        no_outliers = np.array(False)
        bounded = [self._with_bounds(one, no_outliers, policy, request.causal) for one in records]
        request = request.spawn(COVARIATE_STREAM, 0)._replace(std=True)
        return self.panel.fill(bounded, gaps, request, [{}] * len(records), policy.n_jobs)

    def _with_bounds(
        self, record: Record, outliers: np.ndarray, policy: Policy, causal: bool
    ) -> Record:
        """Attach the learned bounds that the policy keeps, unless more than outliers cross them."""
        if not self.bounds:
            return record
        # A censored value lies beyond its limit, and so crosses a bound that lies on it.
        values = record.without(outliers).values
        if record.censoring is not None:
            values = np.nextafter(values, values + record.sides * (1 + np.abs(values)))
        indices, shape = self._indices(record), values.shape
        # In a causal fill, a bound holds until the row that crosses it, and so varies in time.
        bounds_shape = shape if causal else (1, *shape[1:])
        floor, ceiling = np.full(bounds_shape, -np.inf), np.full(bounds_shape, np.inf)
        for i, bounds in self.bounds.items():
            low, high = bounds.unless_crossed(values[indices[i]], causal)
            if i in policy.floors:
                floor[indices[i]] = low
            if i in policy.ceilings:
                ceiling[indices[i]] = high
        return replace(
            record, floor=np.broadcast_to(floor, shape), ceiling=np.broadcast_to(ceiling, shape)
        )

    def _wrap(self, fill: Fill, record: Record, cells: np.ndarray) -> None:
        """Turn the fills of unwrapped columns back into angles and meter readings, in place."""
        for i, kind in self.kinds.items():
            index = self._indices(record)[i]
            observed = np.where(cells[index], np.nan, record.values[index]).ravel()
            # Quantiles keep their order around the fill, whereas each draw stands alone.
            for arrays in [fill.values, *fill.quantiles], *([draw] for draw in fill.draws):
                unwrapped = [array[index].ravel() for array in arrays]
                wrapped = kind.backward(unwrapped, observed, record.time_index)
                for array, column in zip(arrays, wrapped, strict=True):
                    array[index] = column.reshape(array[index].shape)


def _may_rest_on_bound(values: np.ndarray) -> np.ndarray:
    """Mark the long plateaus at a series' lowest and highest level, apart from gross outliers."""
    observed = values[~np.isnan(values)]
    if not len(observed):
        return np.zeros(values.shape, bool)
    plausible = observed[~is_gross_outlier(observed, data_radius(observed))]
    is_extreme = np.isin(values, [plausible.min(), plausible.max()])
    return is_extreme & is_long_plateau(values, causal=False)


def _stalls(record: Record, kinds: Mapping[int, Angle | Meter], indices: list[Index]) -> np.ndarray:
    """Mark the counts at which a meter of the record had stalled."""
    is_stalled = np.zeros(record.values.shape, bool)
    for i, kind in kinds.items():
        if isinstance(kind, Meter):
            counts = record.values[indices[i]]
            is_stalled[indices[i]] = find_stalls(counts.ravel(), record.time_index).reshape(
                counts.shape
            )
    return is_stalled


def _unwrap(record: Record, kinds: Mapping[int, Angle | Meter], indices: list[Index]) -> Record:
    """Return the record with its angles and meter readings as series without jumps."""
    if not kinds:
        return record
    values = record.values.copy()
    for i, kind in kinds.items():
        column = values[indices[i]]
        column[...] = kind.forward(column.ravel(), record.time_index).reshape(column.shape)
    return replace(record, values=values)
