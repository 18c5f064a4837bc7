"""The components of all the series of a reconstruction, under one set of names."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from .._filling.filling import Filling
from .._impute.pipeline import CompleteColumn
from .._io.time.clocks import SECONDS_PER_DAY
from .._multivariate.channels import column_indexers
from .._spectrum.learn import warn_if_solver_failed
from .._spectrum.lines.significance import line_details
from .._utils.runtime import run_jobs
from .column_parts import ColumnParts, CycleLines, split_column
from .cycles import Line, assign_cycles, cycle_name

MIN_NAME_DIGITS = 3
DAY = 1 / SECONDS_PER_DAY  # as a frequency


class _Place(NamedTuple):
    """Where a column lies in the data."""

    variable: Hashable
    series: int
    column: int


class Decomposition:
    """Splits every column of every series.

    Attributes
    ----------
    keys : list of str
        The names of the parts, in order.
    values, stds : dict
        For each variable and each of its series, an array of shape (len(keys), *record shape).
    """

    def __init__(self, fillings: Mapping[Hashable, Filling]) -> None:
        self.fillings = fillings
        columns = {}
        for name, filling in fillings.items():
            by_series = filling.job.model.complete_columns(filling.records, filling.job.policy)
            for i, series in enumerate(by_series):
                columns.update({_Place(name, i, j): column for j, column in series.items()})

        first = next(iter(fillings.values()))
        step = first.parsed.step
        is_dated = step is not None and step[0] != "unit"
        lines = _lines_by_cycle(columns, is_dated)
        has_covariates = bool(first.parsed.source.options.covariates)
        # Without covariates, a regression holds only the daily cycle on the local clock.
        means = [filling.job.model.means for filling in fillings.values()]
        if not has_covariates and any(one is not None and one.has_clock for one in means):
            lines.setdefault(DAY, {})
        fundamentals = sorted(lines, reverse=True)

        names = _distinct_names([1 / frequency for frequency in fundamentals], is_dated)
        self.keys = ["trend", *(["covariates"] if has_covariates else []), *names, "residual"]
        regression_key = "covariates" if has_covariates else "trend"
        if not has_covariates and DAY in lines:
            regression_key = names[fundamentals.index(DAY)]
        self._slots = [
            self.keys.index(key) for key in ("trend", regression_key, *names, "residual")
        ]

        jobs = []
        for place, column in columns.items():
            cell = _cell_duration(column)
            cycles = [
                CycleLines(cell * frequency, [cell * f for f in lines[frequency].get(place, [])])
                for frequency in fundamentals
            ]
            jobs.append((column, cycles))
        parts = dict(
            zip(columns, run_jobs(split_column, jobs, first.job.policy.n_jobs), strict=True)
        )
        warn_if_solver_failed(all(one.converged for one in parts.values()), nested=True)

        self.values: dict[Hashable, list[np.ndarray]] = defaultdict(list)
        self.stds: dict[Hashable, list[np.ndarray]] = defaultdict(list)
        for name, filling in fillings.items():
            for i in range(len(filling.records)):
                values, std = self._collect(filling, _Place(name, i, 0), parts)
                self.values[name].append(values)
                self.stds[name].append(std)

    def in_rows(self, key: str) -> tuple[dict[Hashable, np.ndarray], dict[Hashable, np.ndarray]]:
        """Return a part's values and its std for each variable, laid out like the container."""
        part = self.keys.index(key)
        values, stds = {}, {}
        for name, filling in self.fillings.items():
            stds[name] = _restore(filling, [array[part] for array in self.stds[name]])
            if key == "residual":  # rows at the same time share their cell, but not their residual
                others = _restore(filling, [array[:-1].sum(axis=0) for array in self.values[name]])
                values[name] = filling.filled() - others
            else:
                values[name] = _restore(filling, [array[part] for array in self.values[name]])
        return values, stds

    def _collect(
        self, filling: Filling, series: _Place, parts: Mapping[_Place, ColumnParts]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Join the columns of one series, without the rows of its context."""
        filled, past = filling.values[series.series], filling.records[series.series].past
        model = filling.job.model
        values, variance = np.zeros((2, len(self.keys), *filled.shape))
        for column, index in enumerate(column_indexers(filled.shape, model.table.channels)):
            own = parts.get(series._replace(column=column))
            shape = filled[index].shape
            if own is not None:
                for slot, part, std in zip(self._slots, own.values, own.std, strict=True):
                    values[slot][index] += part[past:].reshape(shape)
                    variance[slot][index] += std[past:].reshape(shape) ** 2
            elif column in model.covariates:
                values[self._slots[1]][index] = filled[index]
                variance[self._slots[1]][index] = filling.stds[series.series][index] ** 2
        values[-1] = filled - values[:-1].sum(axis=0)
        is_open = np.isnan(filled)
        return np.where(is_open, np.nan, values), np.where(is_open, np.nan, np.sqrt(variance))


def _restore(filling: Filling, arrays: list[np.ndarray]) -> np.ndarray:
    return filling.parsed.restore(arrays, insertion=filling.insertion, restores_observed=False)


def _cell_duration(column: CompleteColumn) -> float:
    """Return the length of a cell of the column's model, in the units of the times or in rows."""
    record = column.residual
    if record.step:
        return record.step
    return 1.0 if record.times is None else column.model.spectrum.geometry.spacing[0]


def _lines_by_cycle(
    columns: Mapping[_Place, CompleteColumn], is_dated: bool
) -> dict[float, dict[_Place, list[float]]]:
    """Return, for the fundamental frequency of each cycle, the lines that each column has in it."""
    places, lines = [], []
    for place, column in columns.items():
        model, cell = column.model.spectrum, _cell_duration(column)
        details = line_details(model)
        span = cell * model.report.extent * model.geometry.window[0]
        for frequency, amplitude, false_alarm in zip(
            column.model.line_frequencies, details.amplitudes, details.false_alarm, strict=True
        ):
            places.append(place)
            lines.append(Line(frequency / cell, amplitude / model.scale, false_alarm, span))

    by_cycle: dict[float, dict[_Place, list[float]]] = {}
    for place, line, cycle in zip(places, lines, assign_cycles(lines, is_dated), strict=True):
        if cycle is not None:
            by_cycle.setdefault(cycle.frequency, {}).setdefault(place, []).append(line.frequency)
    return by_cycle


def _distinct_names(periods: list[float], is_dated: bool) -> list[str]:
    """Name the cycles, with as many digits as tell them apart."""
    n_digits = MIN_NAME_DIGITS
    while len(set(names := [cycle_name(p, is_dated, n_digits) for p in periods])) < len(periods):
        n_digits += 1
    return names
