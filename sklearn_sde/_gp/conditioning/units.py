"""Standardised units, in which the solvers see values of about size 1 around 0."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._data.gridded import significant_errors
from ..._data.indirect import ResponseOperator
from ..spectrum import SpectrumModel


class Stack(NamedTuple):
    """Records of shape (n_records, *window), in which the columns take turns."""

    values: np.ndarray  # NaN in the gaps
    errors: np.ndarray | None = None  # the standard error of each value

    def sets(self, n_columns: int) -> list["Stack"]:
        """Split the stack into its independent sets, which have one record for each column."""
        sets = []
        for start in range(0, len(self.values), n_columns):
            members = slice(start, start + n_columns)
            errors = None if self.errors is None else self.errors[members]
            sets.append(Stack(self.values[members], errors))
        return sets


class Units(NamedTuple):
    """``value = level + scale * standardised``. Both arrays broadcast against a stack."""

    level: np.ndarray
    scale: np.ndarray


def standardise(
    spectra: Sequence[SpectrumModel], stack: Stack, response: ResponseOperator | None = None
) -> tuple[Stack, Units]:
    """Express a stack in the units in which each column's spectrum was fitted."""
    by_column = [(model.mean, model.scale, model.noise) for model in spectra]
    if len(spectra) > 1:
        by_column = by_column * (len(stack.values) // len(spectra))
    level, scale, noise = np.transpose(by_column).reshape(3, -1, *[1] * (stack.values.ndim - 1))

    observed_level = level * response.sums if response else level
    values = (stack.values - observed_level) / scale
    errors = None if stack.errors is None else significant_errors(stack.errors / scale, noise)
    return Stack(values, errors), Units(level, scale)
