"""The modes on which an operator is fitted: all of a field's, or bins of a long series'."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._numerics.fft import Grid
from .operator import Basis, Term

BINS = 2048  # of a series, evenly spaced; and as many again, evenly in log frequency


@dataclass(frozen=True)
class Tangent:
    """The weighted periodogram that has the marginal likelihood's gradient."""

    frequencies: np.ndarray  # shape (ndim, n), in cycles per cell
    weight: np.ndarray
    periodogram: np.ndarray
    total: np.ndarray  # the spectrum at which it was taken

    def thinned(self, size: int, importance: np.ndarray) -> "Tangent":
        """Return about `size` of the modes, weighted to stand for all."""
        if len(self.weight) <= size:
            return self
        # Half of the sample is spread evenly, which holds the noise level.
        chance = size * (importance / importance.sum() + 1 / len(importance)) / 2
        chosen = np.random.default_rng(0).random(len(chance)) < chance
        weight = (self.weight / np.minimum(chance, 1))[chosen]
        return Tangent(self.frequencies[:, chosen], weight, *[self.total[chosen]] * 2)


class Modes:
    """The modes of a grid. With `center`, the constant one tells nothing."""

    def __init__(self, grid: Grid, periodic: Sequence[bool], center: bool) -> None:
        self.grid, self.periodic = grid, periodic
        axes = [grid.modes(axis) / n for axis, n in enumerate(grid.shape)]
        self.frequencies = np.array(np.meshgrid(*axes, indexing="ij")).reshape(grid.ndim, -1)
        self._counts = np.broadcast_to(grid.multiplicity, grid.half_shape).ravel().copy()
        self._counts[0] = 1e-9 if center else 1
        n = len(self._counts)
        self._starts = np.arange(n)
        if grid.ndim == 1 and n > 2 * BINS:
            edges = np.append(np.linspace(0, n - 1, BINS), np.geomspace(1, n - 1, BINS))
            self._starts = np.unique(edges.astype(int))
        self.bin_frequencies = self._mean(self.frequencies)

    def basis(self, terms: Sequence[Term], frequencies: np.ndarray) -> Basis:
        return Basis(terms, frequencies, self.grid, self.periodic)

    def tangent(self, total: np.ndarray, a: np.ndarray, q: np.ndarray) -> Tangent:
        weight, level = self._sum(q.ravel()), np.exp(self._mean(np.log(total.ravel())))
        periodogram = np.maximum(self._sum(a.ravel()) / weight, 1e-12) * level
        return Tangent(self.bin_frequencies, weight, periodogram, level)

    def symmetric(self, values: np.ndarray) -> np.ndarray:
        """Shape values at `frequencies` as a spectrum, which is equal at k and -k.

        Both occur on the edges of the kept half, and there a Nyquist mode has two signs.
        """
        spectrum = values.reshape(self.grid.half_shape).copy()
        if others := tuple(range(self.grid.ndim - 1)):
            edge = self.grid.multiplicity == 1
            mirrored = np.roll(np.flip(spectrum[..., edge], others), 1, others)
            spectrum[..., edge] = (spectrum[..., edge] + mirrored) / 2
        return spectrum

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values * self._counts, self._starts, axis=-1)

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return self._sum(values) / self._sum(np.ones(len(self._counts)))
