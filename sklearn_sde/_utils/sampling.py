"""Random numbers for a batch of draws, which may come in antithetic pairs.

The second half of an *antithetic* batch mirrors the first. So the mean of any linear statistic
over the batch has no random error.
"""

import numpy as np


class Sampler:
    """Returns arrays of shape (n_draws, size). If `antithetic`, `n_draws` must be even."""

    def __init__(self, seed: int, n_draws: int, antithetic: bool) -> None:
        self.n_draws = n_draws
        self.n_independent = n_draws // 2 if antithetic else n_draws
        self._antithetic = antithetic
        self._rng = np.random.default_rng(seed)

    def with_mirror_images(self, deviations: np.ndarray) -> np.ndarray:
        """Complete a batch, given `n_independent` draws of mean 0."""
        return np.concatenate([deviations, -deviations]) if self._antithetic else deviations

    def normal(self, size: int) -> np.ndarray:
        return self.with_mirror_images(self._rng.standard_normal((self.n_independent, size)))

    def uniform(self, size: int) -> np.ndarray:
        return 0.5 + self.with_mirror_images(self._rng.random((self.n_independent, size)) - 0.5)

    def paired_uniform(self, size: int) -> np.ndarray:
        """Return uniform numbers that are the same in a draw and its mirror image."""
        levels = self._rng.random((self.n_independent, size))
        return np.concatenate([levels, levels]) if self._antithetic else levels
