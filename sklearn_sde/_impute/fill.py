"""What a fill is asked to compute, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from types import EllipsisType
from typing import NamedTuple

import numpy as np

Index = tuple[int | slice | EllipsisType, ...]  # selects one column of a record

# No series has so many independent problems, so no two of a panel share a seed.
SEEDS_PER_SERIES = 2**32


class Request(NamedTuple):
    """What to compute at the target cells, besides their values."""

    std: bool = False
    levels: tuple[float, ...] = ()  # the probabilities of the quantiles
    causal: bool = False  # whether each row may use only itself and earlier rows
    n_draws: int = 0  # joint posterior draws, which all come from one conditioning
    seed: int = 0  # of the draws

    @property
    def needs_uncertainty(self) -> bool:
        """Whether the result depends on the width of the predictive distribution."""
        return self.std or bool(self.levels) or self.n_draws > 0

    def for_series(self, number: int) -> "Request":
        """Return the request for one series of a panel, or one batch of pooled series."""
        return self._replace(seed=self.seed + number * SEEDS_PER_SERIES)

    def for_problem(self, number: int) -> "Request":
        """Return the request for one of the independent problems within a series or batch."""
        return self._replace(seed=self.seed + number)

    def spawn(self, *keys: int) -> "Request":
        """Return a request whose random numbers are independent of those of all the problems."""
        if not self.n_draws:
            return self
        seed = np.random.SeedSequence(self.seed, spawn_key=keys).generate_state(1, np.uint64)[0]
        return self._replace(seed=int(seed))


@dataclass(frozen=True)
class Fill:
    """The answer to a `Request`. All its arrays have the same shape."""

    values: np.ndarray
    quantiles: tuple[np.ndarray, ...] = ()  # one array for each requested level
    std: np.ndarray | None = None
    draws: tuple[np.ndarray, ...] = ()
    converged: bool = True  # whether every solve reached its tolerance

    @classmethod
    def empty(cls, values: np.ndarray, request: Request) -> "Fill":
        """Return the result in which no gap is filled yet. Observed values have a std of 0."""
        quantiles = tuple(values.copy() for _ in request.levels)
        std = np.where(np.isnan(values), np.nan, 0) if request.std else None
        draws = tuple(values.copy() for _ in range(request.n_draws))
        return cls(values.copy(), quantiles, std, draws)

    @property
    def estimates(self) -> list[np.ndarray]:
        """The values, quantiles and draws, which a shift or a bound affects, unlike the std."""
        return [self.values, *self.quantiles, *self.draws]

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Fill":
        """Apply a function, such as indexing or scaling, to every array."""
        std = None if self.std is None else function(self.std)
        quantiles = tuple(map(function, self.quantiles))
        draws = tuple(map(function, self.draws))
        return Fill(function(self.values), quantiles, std, draws, self.converged)

    def insert(self, index: Index, cells: np.ndarray, part: "Fill") -> None:
        """Write the flat arrays of `part` to the marked cells of ``array[index]``, in place."""
        for array, piece in zip(self.estimates, part.estimates, strict=True):
            array[index][cells] = piece
        if self.std is not None:
            self.std[index][cells] = part.std
