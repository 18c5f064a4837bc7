"""What a fill is asked to compute, and what it returns."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from types import EllipsisType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._utils.sampling import Sampler

Index = tuple[int | slice | EllipsisType, ...]  # selects one column of a record

# No series has so many independent problems, so no two of a panel share a seed.
SEEDS_PER_SERIES = 2**32
MAX_MEMO_ENTRIES = 16  # a posterior may hold large matrices, so those of a wide table are not kept

Result = TypeVar("Result")


class Memo:
    """Keeps what one request has computed for later ones with the same model, data and targets."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, Any] = {}

    def get(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Return the result that is kept under a key, or else compute it."""
        if key in self._entries:
            return self._entries[key]
        result = compute()
        if len(self._entries) < MAX_MEMO_ENTRIES:
            self._entries[key] = result
        return result

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Send nothing to a worker process."""
        return type(self), ()


class Request(NamedTuple):
    """What to compute at the target cells, besides their values."""

    std: bool = False
    levels: tuple[float, ...] = ()  # the probabilities of the quantiles
    causal: bool = False  # whether each row may use only itself and earlier rows
    n_draws: int = 0  # joint posterior draws, which all come from one conditioning
    seed: int = 0  # of the draws
    antithetic: bool = False  # whether the second half of the draws mirrors the first
    draws_match_std: bool = False  # whether they are worth the accurate std, or use a quick one
    memo: Memo | None = None
    place: tuple[Hashable, ...] = ()  # which part of the input this request is for

    @property
    def needs_uncertainty(self) -> bool:
        """Whether the result depends on the width of the predictive distribution."""
        return self.std or bool(self.levels) or self.n_draws > 0

    def for_series(self, number: int) -> "Request":
        """Return the request for one series of a panel, or one batch of pooled series."""
        return self._replace(
            seed=self.seed + number * SEEDS_PER_SERIES, place=(*self.place, number)
        )

    def for_problem(self, number: int) -> "Request":
        """Return the request for one of the independent problems within a series or batch."""
        return self._replace(seed=self.seed + number, place=(*self.place, number))

    def spawn(self, *keys: int) -> "Request":
        """Return a request whose random numbers are independent of those of all the problems."""
        request = self._replace(place=(*self.place, keys))
        if not self.n_draws:
            return request
        seed = np.random.SeedSequence(self.seed, spawn_key=keys).generate_state(1, np.uint64)[0]
        return request._replace(seed=int(seed))

    def sampler(self) -> Sampler:
        return Sampler(self.seed, self.n_draws, self.antithetic)

    def remember(self, name: str, compute: Callable[[], Result]) -> Result:
        """Return what an earlier request for this place has computed, or else compute it."""
        return compute() if self.memo is None else self.memo.get((name, self.place), compute)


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
