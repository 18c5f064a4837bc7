"""The columns of a cross-validation's report, and the cells of a record that belong to them."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .._data.record import Record
from .._estimators.fill_workflow import Filler
from .._estimators.parameters import find_covariates
from .._io.reading import ParsedInput


class Holdout(NamedTuple):
    """Two masks in the shape of a record."""

    hidden: np.ndarray  # the values that the imputer does not get
    scored: np.ndarray  # those of them that count in the report


def known_values(record: Record) -> np.ndarray:
    """Mark the cells whose true value is known, so that a fill can be compared with it."""
    return ~np.isnan(record.without_censored().values)


@dataclass(frozen=True)
class ReportColumns:
    """The parts that are scored separately: each column of a table, or a whole field."""

    names: list[Hashable]
    is_table: bool
    time_axis: int  # of a record: 1 with layout="rows", and otherwise 0
    covariates: tuple[int, ...]  # the positions of the columns that are never hidden

    @classmethod
    def from_input(cls, filler: Filler, parsed: ParsedInput) -> Self:
        """Treat the data as a table, unless the imputer models them as a grid."""
        is_table = parsed.values.ndim < 3 and not filler.layout(parsed, parsed.values).is_grid
        covariates = find_covariates(parsed, parsed.records, is_table).positions
        field_name = parsed.source.name if parsed.source.name else 0
        names = parsed.labels if is_table else [field_name]
        return cls(names, is_table, filler.time_axis, covariates)

    @property
    def scored(self) -> list[int]:
        """The positions of the columns in which values may be hidden."""
        return [i for i in range(len(self.names)) if i not in self.covariates]

    def view(self, array: np.ndarray) -> np.ndarray:
        """View an array that is shaped like a record as (n_times, ..., n_columns)."""
        if self.is_table:
            return array.reshape(len(array), -1)
        return np.moveaxis(array, self.time_axis, 0)[..., None]
