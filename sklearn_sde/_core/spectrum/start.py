"""A first look at the data: the grid's length, the obvious lines and a rough spectrum."""

import numpy as np

from ..data import Data
from ..grid import power
from .hamiltonian import Hamiltonian
from .knots import Knots
from .lines import LineSearch

OBVIOUS = 50.0  # nats; a line this strong needs no further proof


def align_padding(data: Data) -> Data:
    """Pad a series so that its strongest cycles fit the grid a whole number of times.

    Any other cycle has to change phase in the padding, which spreads its line over
    many modes, each with an amplitude of its own to estimate.
    """
    length, n = data.values[data.window].shape[-1], data.grid.size
    if n == length:
        return data
    periodogram = _periodogram(data)
    # A false peak does no harm here, since any length is valid.
    peaks = LineSearch(data).outstanding(periodogram, max(np.log(length) - 2, 1), lowest=8)[:8]
    if not peaks:
        return data
    # A cycle's amplitude in the nearest modes is a sinc of their distance from it.
    steps, shifts = np.arange(-1, 2), np.linspace(-0.6, 0.6, 241)
    shapes = np.abs(np.sinc((steps - shifts[:, None]) * length / n))
    modes = np.array([peak.mode for peak in peaks])
    amplitudes = np.sqrt(periodogram.take(modes[:, None] + steps, mode="clip"))
    match = amplitudes @ shapes.T / np.linalg.norm(shapes, axis=1)
    frequencies = (modes + shifts[match.argmax(axis=1)]) / n
    heights = np.array([peak.height for peak in peaks])
    return data.on(data.grid.aligned((n - length) // 3 + length // 25, frequencies, heights))


def first_look(data: Data, search: LineSearch | None, floor: float) -> tuple[Knots, Hamiltonian]:
    """Return knots with the obvious lines, and a Hamiltonian of the interpolated data.

    The data's `guess` is improved by running those lines on through the gaps.
    """
    periodogram, share = _periodogram(data), data.n_observed / data.values.size
    peaks = search.outstanding(periodogram, OBVIOUS, lowest=32) if search else []
    knots = Knots(data.grid, [peak.mode for peak in peaks])
    if peaks:
        gain = np.zeros(data.grid.half_shape)
        gain[knots.lines] = 1 / share
        cycles = data.grid.filter(data.values, gain)
        data.guess = cycles + data.interpolate(data.values - cycles)
        periodogram = _periodogram(data)
    counts = np.maximum(knots.node_counts, 1e-12)
    # Straight lines keep all of the lowest modes' power, and about `share` of the rest.
    level = knots.gather(periodogram) / counts / np.sqrt(share) + floor
    return knots, Hamiltonian(counts * share * len(data.values), level)


def _periodogram(data: Data) -> np.ndarray:
    return power(data.grid.forward(data.guess)).mean(axis=0)
