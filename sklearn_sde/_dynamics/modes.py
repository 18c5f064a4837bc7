"""The frequencies at which an equation's spectrum is evaluated and fitted."""

from collections.abc import Sequence

import numpy as np

from .._gp.solvers.base import AnyGridSolver
from .._utils.fft import Grid, negate_frequencies
from .operator import Basis
from .terms import Term

# A long series' modes are merged into bins. This many bin edges are evenly spaced, and as many
# again are evenly spaced in log frequency.
N_BIN_EDGES = 2048
# Frequency 0 says nothing about the spectrum once the mean is estimated. It keeps a weight that is
# negligible but positive, so that its bin's averages are defined.
CENTRED_ZERO_MODE_WEIGHT = 1e-8
MIN_PERIODOGRAM_RATIO = 1e-8  # to the spectrum, which keeps the periodogram positive


class Modes:
    """The modes of a grid as a flat list, and the bins in which a fit averages them.

    Each mode is a bin by itself, except in a long series.

    Parameters
    ----------
    grid : Grid
        The padded grid.
    periodic : sequence of bool
        Whether each axis wraps round.
    center : bool
        Whether the mean is estimated.

    Attributes
    ----------
    frequencies : ndarray of shape (ndim, n_modes)
        Those of the real FFT's modes, in cycles per cell.
    bin_frequencies : ndarray of shape (ndim, n_bins)
        The mean frequency of each bin.
    """

    def __init__(self, grid: Grid, periodic: Sequence[bool], center: bool) -> None:
        self.grid = grid
        self._periodic = periodic
        per_axis = [grid.modes(axis) / n for axis, n in enumerate(grid.shape)]
        self.frequencies = np.array(np.meshgrid(*per_axis, indexing="ij")).reshape(grid.ndim, -1)

        self._weights = np.broadcast_to(grid.multiplicity, grid.half_shape).ravel().copy()
        self._weights[0] = CENTRED_ZERO_MODE_WEIGHT if center else 1

        n_modes = len(self._weights)
        if grid.ndim == 1 and n_modes > 2 * N_BIN_EDGES:
            linear = np.linspace(0, n_modes - 1, N_BIN_EDGES)
            logarithmic = np.geomspace(1, n_modes - 1, N_BIN_EDGES)
            self._bin_starts = np.unique(np.append(linear, logarithmic).astype(int))
        else:
            self._bin_starts = np.arange(n_modes)
        self.bin_frequencies = self.bin_means(self.frequencies)

    def basis(self, terms: Sequence[Term], frequencies: np.ndarray, forcing: int = 0) -> Basis:
        """Return the `Basis` of an equation on this grid, at some frequencies."""
        return Basis(terms, frequencies, self.grid, self._periodic, forcing)

    def binned_periodogram(self, posterior: AnyGridSolver) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted periodogram whose Whittle likelihood has the true gradient.

        Returns
        -------
        weight : ndarray of shape (n_bins,)
            Effective number of observations in each bin.
        ratio : ndarray of shape (n_bins,)
            The periodogram divided by the spectrum that the solver `posterior` was given.
        """
        observed_power, expected_power = posterior.moments()
        weight = self._bin_sums(expected_power.ravel())
        ratio = self._bin_sums(observed_power.ravel()) / weight
        return weight, np.maximum(ratio, MIN_PERIODOGRAM_RATIO)

    def bin_means(self, values: np.ndarray) -> np.ndarray:
        """Average the last axis within each bin, from (..., n_modes) to (..., n_bins)."""
        return self._bin_sums(values) / self._bin_sums(np.ones(len(self._weights)))

    def as_spectrum(self, values: np.ndarray) -> np.ndarray:
        """Reshape values at `frequencies` to ``grid.half_shape``, and make k and -k equal.

        A field stores both k and -k where its last axis is at frequency 0 or at Nyquist. Their
        values can differ, since a Nyquist frequency stands for both signs, and so are averaged.
        """
        spectrum = values.reshape(self.grid.half_shape).copy()
        if self.grid.ndim > 1:
            is_edge = self.grid.multiplicity == 1
            other_axes = tuple(range(self.grid.ndim - 1))
            mirrored = negate_frequencies(spectrum[..., is_edge], other_axes)
            spectrum[..., is_edge] = (spectrum[..., is_edge] + mirrored) / 2
        return spectrum

    def _bin_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum the last axis within each bin, counting the negative frequencies too."""
        return np.add.reduceat(values * self._weights, self._bin_starts, axis=-1)
