"""A first look at the data: the grid's length, the obvious lines and a rough spectrum."""

import numpy as np
from scipy import fft

from .data import Data
from .grid import Grid, power
from .knots import Knots
from .lines import LineSearch

A = dict(align=True, bridge=True, hint=2.0)


def periodogram(data: Data) -> np.ndarray:
    """Return the mean power of the records' `guess` in each mode."""
    return power(data.grid.forward(data.guess)).mean(axis=0)


def align_padding(data: Data) -> Data:
    """Pad a series so that its strongest cycles fit the grid a whole number of times.

    Any other cycle has to change phase in the padding, which spreads its line over
    many modes, each with an amplitude of its own to estimate.
    """
    length, n = data.values[data.window].shape[-1], data.grid.size
    if n == length or not A["align"]:
        return data
    spectrum = periodogram(data)
    peaks = LineSearch(data).outstanding(spectrum, np.log(length) - A["hint"], lowest=8)[:8]
    if not peaks:
        return data
    # A cycle's amplitude in the nearest modes is a sinc of their distance from it.
    steps, shifts = np.arange(-1, 2), np.linspace(-0.6, 0.6, 241)
    shapes = np.abs(np.sinc((steps - shifts[:, None]) * length / n))
    modes = np.array([peak.mode for peak in peaks])
    amplitudes = np.sqrt(spectrum.take(modes[:, None] + steps, mode="clip"))
    match = amplitudes @ shapes.T / np.linalg.norm(shapes, axis=1)
    frequencies = (modes + shifts[match.argmax(axis=1)]) / n

    sizes = [n]
    while len(sizes) < 64 and sizes[-1] < n + (n - length) // 3 + length // 25:
        sizes.append(sizes[-1] + 1 if n < 1000 else fft.next_fast_len(sizes[-1] + 1))
    heights = np.array([peak.height for peak in peaks])
    spread = np.log1p(heights * np.sin(np.pi * np.outer(sizes, frequencies)) ** 2 / 10)
    return data.on(Grid((sizes[spread.sum(axis=1).argmin()],)))


def carry_lines(data: Data, lines: list[int]) -> None:
    """Improve the data's `guess` by running these cycles on through the gaps."""
    if not A["bridge"]:
        return
    gain = np.zeros(data.grid.half_shape)
    gain[lines] = data.values.size / data.n_observed
    cycles = data.grid.filter(data.values, gain)
    data.guess = cycles + data.interpolate(data.values - cycles)


def rough_levels(data: Data, knots: Knots, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of observed modes at each node, and their mean power."""
    share = data.n_observed / data.values.size
    level = knots.gather(power) / np.maximum(knots.node_counts, 1e-12)
    # Straight lines keep all of the lowest modes' power, and about `share` of the rest.
    return knots.node_counts * share * len(data.values), level / np.sqrt(share)
