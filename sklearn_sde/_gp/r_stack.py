"""The posterior of independent records that share a spectrum, each behind its response."""

import numpy as np

from .indirect import Indirect
from .posterior import STD_ERROR, Posterior
from .r_base import ResponsePosterior


class StackedResponse(Posterior):
    """Asks the posterior of each record in turn."""

    def __init__(self, data: Indirect, parts: list[ResponsePosterior]) -> None:
        super().__init__(data, parts[0].covariance)
        self.parts = parts

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        a, q = np.sum([part.moments() for part in self.parts], axis=0)
        self.converged = all(part.converged for part in self.parts)
        return a, q

    def noise_terms(self) -> tuple[float, float]:
        slope, curvature = np.sum([part.noise_terms() for part in self.parts], axis=0)
        return slope, curvature

    def log_likelihood(self) -> float:
        return sum(part.log_likelihood() for part in self.parts)

    def variance(self, cells: np.ndarray, noise: float, error: float = STD_ERROR) -> np.ndarray:
        record, own = np.divmod(cells, self.grid.size)
        parts = enumerate(self.parts)
        return np.concatenate([part.variance(own[record == i], noise, error) for i, part in parts])

    def draw(self, noise: float, n: int, rng: np.random.Generator) -> np.ndarray:
        return np.stack([part.draw(noise, n, rng) for part in self.parts], axis=1)

    def _solve_mean(self) -> np.ndarray:
        return np.concatenate([part.mean for part in self.parts])

    def _deviations(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return np.stack([part._deviations(n, rng) for part in self.parts], axis=1)
