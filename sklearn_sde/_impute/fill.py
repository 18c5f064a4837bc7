"""What a fill is asked to compute, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from types import EllipsisType
from typing import NamedTuple

import numpy as np

Index = tuple[int | slice | EllipsisType, ...]  # selects one column of a record


class Request(NamedTuple):
    """What to compute at the target cells, besides their values."""

    std: bool = False
    seed: int | None = None  # if given, the values are a posterior draw and not the mean
    levels: tuple[float, ...] = ()  # the probabilities of the quantiles
    causal: bool = False  # whether each row may use only itself and earlier rows

    @property
    def needs_uncertainty(self) -> bool:
        """Whether the result depends on the width of the predictive distribution."""
        return self.std or bool(self.levels) or self.seed is not None


@dataclass(frozen=True)
class Fill:
    """The answer to a `Request`. All its arrays have the same shape."""

    values: np.ndarray
    quantiles: tuple[np.ndarray, ...] = ()  # one array for each requested level
    std: np.ndarray | None = None
    converged: bool = True  # whether every solve reached its tolerance

    @classmethod
    def empty(cls, values: np.ndarray, request: Request) -> "Fill":
        """Return the result in which no gap is filled yet. Observed values have a std of 0."""
        quantiles = tuple(values.copy() for _ in request.levels)
        std = np.where(np.isnan(values), np.nan, 0) if request.std else None
        return cls(values.copy(), quantiles, std)

    @property
    def estimates(self) -> list[np.ndarray]:
        """The values and the quantiles, which a shift or a bound affects, unlike the std."""
        return [self.values, *self.quantiles]

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Fill":
        """Apply a function, such as indexing or scaling, to every array."""
        std = None if self.std is None else function(self.std)
        quantiles = tuple(map(function, self.quantiles))
        return Fill(function(self.values), quantiles, std, self.converged)

    def insert(self, index: Index, cells: np.ndarray, part: "Fill") -> None:
        """Write the flat arrays of `part` to the marked cells of ``array[index]``, in place."""
        for array, piece in zip(self.estimates, part.estimates, strict=True):
            array[index][cells] = piece
        if self.std is not None:
            self.std[index][cells] = part.std
