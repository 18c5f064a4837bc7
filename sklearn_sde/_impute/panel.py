"""The model of all the series of an input; most inputs have just one."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil, log2
from statistics import mode
from typing import Any

import numpy as np
from scipy import special

from .._data.record import Key, Record
from .._data.times import STACKED
from .._preprocessing.outliers import ABSURD, FEWEST
from .._utils.runtime import run_all
from .column import Column
from .fill import Fill, Request
from .grouping import TableLearner
from .table import Likelihood, TableModel

# The more series there are, the better their pool and the dearer a fit of each. So a
# series needs this many values in each column, for each series, to get its own model,
VALUES_PER_SERIES = 10
OWN_MODEL = 100, 2000  # but no fewer and no more than these.

MAX_CELLS = 2**17  # in each column of the sample from which the pool is learned
MAX_WINDOW = 2**12  # rows in one piece of that sample
PRIOR_VALUES = 2  # the weight of the panel's typical scale in that of one series, at least
ALIKE = 0.05  # the least variance that the logarithms of the series' variances are taken to have
KNOWN = 3  # values that settle a series' level
PADDING = {"values": np.nan, "errors": 0.0, "floor": -np.inf, "ceiling": np.inf, "times": np.nan}


@dataclass(frozen=True)
class Pool:
    """A model of standardised series, with the level and scale of those seen in the fit.

    `units` has shape (n_series, 2, n_columns), and `typical` is one more such row.
    """

    table: TableModel
    rows: dict[Key, int]  # of `units`
    units: np.ndarray
    typical: np.ndarray
    is_log: Any = False  # for each column, whether its units are those of the logarithms
    between: Any = 0.0  # the variance of the series' levels, in units of the typical scale
    prior: Any = PRIOR_VALUES

    @classmethod
    def learn(cls, learner: TableLearner, records: Sequence[Record]) -> "Pool":
        width = records[0].values[0].size
        is_log = np.array([learner.fixed_warp(i) is not None for i in range(width)])
        counts, level, variance = np.stack([_moments(r, is_log) for r in records], axis=1)
        seen, varied = counts > 0, variance > 0
        centre = _average(level, seen)
        # Where no series varies, only their levels tell of a scale.
        between = np.sqrt(_average((level - centre) ** 2, seen))
        within = np.exp(_average(np.log(np.where(varied, variance, 1)), varied) / 2)
        typical = np.array([centre, np.where(varied.any(axis=0), within, between + (between == 0))])
        # The more alike the scales are, beyond chance, the more the typical one counts.
        misses = np.log(np.where(varied, variance / typical[1] ** 2, 1)) ** 2
        excess = _average(misses - special.polygamma(1, np.maximum(counts - 1, 1) / 2), varied)
        prior = PRIOR_VALUES / np.clip(excess + 1 / len(records), ALIKE, 1)
        units = _units(counts, level, variance, typical, prior)

        standard = [
            _standardise(r, _linear(u, is_log)) for r, u in zip(records, units, strict=True)
        ]
        rows = replace(learner.learner, layout="rows", center=True)
        if learner.is_grid:  # whose columns the pool takes one by one
            rows = replace(rows, periodic=False, spacing=None)
        if rows.noise_variance and not is_log.any():
            rows = replace(rows, noise_variance=rows.noise_variance / np.mean(typical[1] ** 2))
        # A shifted warp is a statement about levels, which the series do not share.
        pooled = replace(
            learner, learner=rows, power="log" if is_log.any() else None, is_grid=False
        )
        table = pooled.learn(_sample(standard), channels=(-1,))
        is_known = np.all((counts >= KNOWN) | ~seen.any(axis=0), axis=1)
        known = {record.key: i for i, record in enumerate(records) if is_known[i]}
        return cls(table, known, units, typical, is_log, (between / typical[1]) ** 2, prior)

    @cached_property
    def _for_strangers(self) -> TableModel:
        """The model of series whose level is in doubt: that is power in the constant mode."""

        def loosened(position: int, column: Column) -> Column:
            model, psd = column.spectrum, column.spectrum.psd.copy()
            between = np.broadcast_to(self.between, self.table.n_columns)[position]
            psd[0] += between * model.grid.size * model.geometry.spacing[0] * (not model.constant)
            return replace(column, spectrum=replace(model, psd=psd))

        groups = (
            replace(g, columns=tuple(map(loosened, g.positions, g.columns)))
            for g in self.table.groups
        )
        return replace(self.table, groups=tuple(groups))

    def find_outliers(self, records: Sequence[Record], causal: bool) -> list[np.ndarray]:
        flags = {}
        for members, _, stack, _ in self._batches(records, causal):
            for i, found in zip(members, self.table.find_outliers(stack, causal), strict=True):
                flags[i] = found[: len(records[i].values)].reshape(records[i].values.shape)
        return [flags[i] for i in range(len(records))]

    def fill(
        self,
        records: Sequence[Record],
        wanted: Sequence[np.ndarray],
        request: Request,
        n_jobs: int | None,
    ) -> list[Fill]:
        fills = {}
        for members, units, stack, table in self._batches(records, request.causal):
            cells = _stack([wanted[i] for i in members], stack.values.shape[1], False)
            stacked = table.fill(stack, cells, request, n_jobs).map(
                partial(np.multiply, units[:, 1:])
            )
            for array in stacked.estimates:
                array += units[:, :1]
            for row, i in enumerate(members):
                fills[i] = stacked.map(partial(_unstack, row=row, shape=records[i].values.shape))
                if records[i].floor is not None:
                    # Rounding must not take a value off its bound.
                    for array in fills[i].estimates:
                        np.clip(array, records[i].floor, records[i].ceiling, out=array)
        return [fills[i] for i in range(len(records))]

    def log_likelihoods(self, records: Sequence[Record], n_jobs: int | None) -> list[Likelihood]:
        results = []
        for _, units, stack, table in self._batches(records, causal=False):
            result = table.log_likelihood(stack, n_jobs)
            jacobian = np.sum(~np.isnan(stack.values) * np.log(units[:, 1:]))
            results.append(result._replace(total=result.total - jacobian))
        return results

    def _units_of(self, record: Record, causal: bool) -> np.ndarray:
        if record.key in self.rows:
            return self.units[self.rows[record.key]]
        if causal:
            return self.typical
        counts, level, variance = _moments(record, self.is_log)
        return _units(counts, level, variance, self.typical, self.prior)

    def _batches(
        self, records: Sequence[Record], causal: bool
    ) -> Iterator[tuple[list[int], np.ndarray, Record, TableModel]]:
        """Yield series of about one length: their positions, units, stack and model.

        A series' padded length depends on it alone, so its fill does not on its company.
        """
        window = self.table.groups[0].columns[0].spectrum.geometry.window[0]
        by_length = defaultdict(list)
        for i, record in enumerate(records):
            length = ceil(window * 2.0 ** ceil(log2(len(record.values) / window)))
            by_length[length, record.key in self.rows or not np.any(self.between)].append(i)
        for (length, is_known), members in by_length.items():
            units = np.array(
                [_linear(self._units_of(records[i], causal), self.is_log) for i in members]
            )
            standard = [_standardise(records[i], u) for i, u in zip(members, units, strict=True)]
            table = self.table if is_known else self._for_strangers
            yield members, units, _stack_records(standard, length), table


@dataclass(frozen=True)
class PanelModel:
    """Models of the series that earned their own, and one for all the others."""

    own: dict[Key, TableModel]
    others: TableModel | Pool

    @classmethod
    def learn(
        cls,
        learner: TableLearner,
        records: Sequence[Record],
        channels: tuple[int, ...],
        unobserved: np.ndarray,
    ) -> "PanelModel":
        if len(records) == 1 or learner.frozen is not None:
            return cls({}, learner.learn(max(records, key=_support), channels))

        step = mode(record.step for record in records)
        least = np.clip(VALUES_PER_SERIES * len(records), *OWN_MODEL)
        # The pool's spectrum is of no use at another step, nor for logarithms or fields.
        apart = [
            record
            for record in records
            if _support(record, unobserved) >= (least if record.step == step else 1)
            or (record.n_observed and (learner.power == "log" or learner.is_grid))
        ]
        jobs = [(record, channels) for record in apart]
        serial = replace(learner, n_jobs=1, verbose=0)
        tables = run_all(serial.learn, jobs, learner.n_jobs, learner.verbose)
        own = {record.key: table for record, table in zip(apart, tables, strict=True)}
        pooled = sorted(records, key=lambda record: record.step != step)
        return cls(own, Pool.learn(learner, pooled))

    @property
    def is_pooled(self) -> bool:
        return isinstance(self.others, Pool)

    @property
    def table(self) -> TableModel:
        """The model of the only series, or the pooled one."""
        return self.others.table if isinstance(self.others, Pool) else self.others

    def memory(self, key: Key, causal: bool) -> int:
        """Return the rows of a series' past that inform a fill."""
        return self.own.get(key, self.table).memory(causal)

    def find_outliers(self, records: Sequence[Record], causal: bool) -> list[np.ndarray]:
        tables, pooled = self._assign(records)
        flags = {i: table.find_outliers(records[i], causal) for i, table in tables.items()}
        if isinstance(self.others, Pool):
            found = self.others.find_outliers([records[i] for i in pooled], causal)
            flags.update(zip(pooled, found, strict=True))
        return [flags[i] for i in range(len(records))]

    def fill(
        self,
        records: Sequence[Record],
        wanted: Sequence[np.ndarray],
        request: Request,
        n_jobs: int | None,
    ) -> list[Fill]:
        """Return each record with its wanted cells filled."""
        tables, pooled = self._assign(records)
        fills = {}
        for i, table in tables.items():
            # Each series' draw needs seeds of its own, one for each group of columns.
            seed = None if request.seed is None else request.seed + (i << 32)
            fills[i] = table.fill(records[i], wanted[i], request._replace(seed=seed), n_jobs)
        if isinstance(self.others, Pool):
            problem = [records[i] for i in pooled], [wanted[i] for i in pooled]
            fills.update(zip(pooled, self.others.fill(*problem, request, n_jobs), strict=True))
        return [fills[i] for i in range(len(records))]

    def log_likelihood(self, records: Sequence[Record], n_jobs: int | None) -> Likelihood:
        tables, pooled = self._assign(records)
        results = [table.log_likelihood(records[i], n_jobs) for i, table in tables.items()]
        if isinstance(self.others, Pool):
            results += self.others.log_likelihoods([records[i] for i in pooled], n_jobs)
        totals, counts, converged = zip(*results, strict=True)
        return Likelihood(float(sum(totals)), sum(counts), all(converged))

    def _assign(self, records: Sequence[Record]) -> tuple[dict[int, TableModel], list[int]]:
        """Return the table of each record that has one, and the records left to the pool."""
        models = [self.own.get(record.key, self.others) for record in records]
        tables = {i: model for i, model in enumerate(models) if isinstance(model, TableModel)}
        return tables, [i for i in range(len(records)) if i not in tables]


def _support(record: Record, unobserved: np.ndarray | bool = False) -> int:
    """Count the values in the emptiest column, but for columns that no series has."""
    counts = np.sum(~np.isnan(record.values), axis=0)
    return int(np.min(np.where(unobserved, counts.max(), counts)))


def _moments(record: Record, is_log: Any) -> np.ndarray:
    """Return the count, mean and variance of each column's observed values."""
    values = record.values.reshape(len(record.values), -1)
    values = np.log(values, out=values.copy(), where=is_log)
    seen = ~np.isnan(values)
    if len(values) > FEWEST:
        # One absurd reading must not set the scale.
        ordered, rank = np.sort(values, axis=0), seen.sum(axis=0) - 1
        low, high = np.take_along_axis(ordered, np.stack([rank // 10, rank - rank // 10]), 0)
        seen &= (high == low) | (np.abs(values - (low + high) / 2) < ABSURD * (high - low))
    mean = _average(values, seen)
    return np.array([seen.sum(axis=0), mean, _average((values - mean) ** 2, seen)])


def _average(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    return np.where(where, values, 0).sum(axis=0) / np.maximum(where.sum(axis=0), 1)


def _units(
    counts: np.ndarray, level: np.ndarray, variance: np.ndarray, typical: np.ndarray, prior: Any
) -> np.ndarray:
    """Return the level and the scale of series, with the typical ones where data are few."""
    log_variance = np.log(np.maximum(variance, (1e-12 * typical[1]) ** 2))
    freedom = np.maximum(counts - 1, 0) * ((variance > 0) | (counts > 10))
    own = freedom / (freedom + prior)
    scale = np.exp(own * log_variance / 2) * typical[1] ** (1 - own)
    return np.stack([np.where(counts > 0, level, typical[0]), scale], axis=-2)


def _linear(units: np.ndarray, is_log: Any) -> np.ndarray:
    """Return the level and scale of the values themselves; a level of logarithms is a scale."""
    return np.where(is_log, [0 * units[0], np.exp(units[0] * is_log)], units)


def _standardise(record: Record, units: np.ndarray) -> Record:
    level, scale = units
    arrays: dict[str, Any] = {
        name: array.reshape(len(array), -1) for name, array in record.arrays.items()
    }
    for name in arrays.keys() - {"times"}:
        arrays[name] = (arrays[name] - level * (name != "errors")) / scale
    return replace(record, **arrays)


def _sample(records: Sequence[Record]) -> Record:
    """Cut the series into pieces of one length, and stack a bounded share of them."""
    lengths = np.array([len(record.values) for record in records])
    # The median row's series, so that many stubs do not shorten the window.
    window = int(np.clip(np.median(np.repeat(lengths, lengths)), 2, MAX_WINDOW))
    pieces = [
        record[start : start + window]
        for record in records
        for start in range(0, len(record.values), window)
    ]
    most = MAX_CELLS // (1 if records[0].step or records[0].times is None else STACKED)
    chosen = set(range(0, len(pieces), ceil(len(pieces) * window / most)))
    # Each column's best piece too, so that none is missed.
    counts = np.array([np.sum(~np.isnan(piece.values), axis=0) for piece in pieces])
    chosen.update(counts.argmax(axis=0).tolist())
    return _stack_records([pieces[i] for i in sorted(chosen)], window)


def _unstack(stack: np.ndarray, row: int, shape: tuple[int, ...]) -> np.ndarray:
    """Return one series of a stack, without its padding."""
    return stack[row, : shape[0]].reshape(shape)


def _stack_records(records: Sequence[Record], length: int) -> Record:
    if any(record.times is not None for record in records):
        records = [record.at(record.row_times) for record in records]
    arrays: dict[str, Any] = {
        name: _stack([record.arrays[name] for record in records], length, PADDING[name])
        for name in records[0].arrays
    }
    return replace(records[0], past=0, **arrays)


def _stack(arrays: Sequence[np.ndarray], length: int, padding: float) -> np.ndarray:
    """Return tables of several lengths as one array (n_series, length, n_columns)."""
    stack = np.full((len(arrays), length, arrays[0][0].size), padding)
    for row, array in zip(stack, arrays, strict=True):
        row[: len(array)] = array.reshape(len(array), -1)
    return stack
