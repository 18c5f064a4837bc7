"""A first look at the data: the grid's length, the obvious lines and a rough spectrum."""

from collections.abc import Sequence
from functools import reduce
from math import ceil, sqrt

import numpy as np
from scipy.fft import next_fast_len

from .._data.observations import Observations
from .._gp.mean import HORIZONS
from .._utils.fft import Grid, power
from .lines import LineSearch
from .objective.hamiltonian import Hamiltonian
from .objective.knots import Knots, Sampling, observed_span

OBVIOUS = 6  # times the nats of chance, which a line must gain to be taken up before any fit
MAX_ALIGNED = 8  # no length suits more lines, unless they are harmonics
MAX_STRETCH = 4  # of the grid over the series, beyond which a line is spread too thin
LONGEST_GAP = 4000  # cells; a longer one in clean data is too slow to solve, or to factor
# The cells between the ends of a series: at least, and over the root of its length.
SHORT_PADDING, SHORT_PADDING_RATE = 512, 7


def suitable_grid(series: Sequence[Observations], lines: bool) -> Grid:
    """Return one grid for some series, which come on their usual one.

    A cell of padding costs a solve more than one of data, so the padding is short unless a series:

    - is smoother than a random walk, and so slow to get from its end back to its start;
    - has uneven times, whose lines need room to fall on modes;
    - has empty ends. Round the grid, a forecast would be drawn to the other end, and be too sure.
    """
    usual, (length,) = series[0].grid, series[0].window_shape
    if usual.size == length:
        return usual
    size = min(length + max(SHORT_PADDING, ceil(SHORT_PADDING_RATE * sqrt(length))), usual.size)
    for data in series:
        filled, span = data.guess[data.window], observed_span(data)
        is_smooth = filled.var() > np.sum(np.diff(filled) ** 2) / len(filled)
        far = min(span + HORIZONS * (length - span), MAX_STRETCH * length, span + LONGEST_GAP)
        size = max(size, far, usual.size * (is_smooth or data.is_uneven))
    grid = Grid((next_fast_len(size, True),))
    if not lines:
        return grid

    # A cycle that does not fit the grid a whole number of times has to change phase in the padding,
    # which spreads its line over many modes, each with an amplitude of its own to estimate.
    modes, heights = [], []
    for data in series:
        # A false peak does no harm to the padding, since any length is valid.
        search = LineSearch(data)
        found, ratio = search.first_look(max(search.chance[-1] - 3, 1))
        modes += _between_modes(ratio, found[:MAX_ALIGNED], length / usual.size).tolist()
        heights += ratio[found[:MAX_ALIGNED]].tolist()
    # A third more padding and 4% more cells add little to the cost of a solve.
    slack = (grid.size - length) // 3 + length // 25
    return grid.aligned(slack, np.array(modes) / usual.size, np.array(heights))


def common_grid(values: np.ndarray, lines: bool) -> Grid:
    """The same for related series, given as (n_series, n_records, n_times)."""
    usual = Grid.around(values.shape[-1:], [False])
    return suitable_grid([Observations(usual, own) for own in values], lines)


def _between_modes(periodogram: np.ndarray, modes: np.ndarray, filled: float) -> np.ndarray:
    """Place peaks to a fraction of a mode, for a record that fills this share of its grid."""
    # A cycle's amplitude in the nearest modes is a sinc of their distance from it.
    neighbours, shifts = np.arange(-1, 2), np.linspace(-0.6, 0.6, 241)
    expected = np.abs(np.sinc((neighbours - shifts[:, None]) * filled))
    found = np.sqrt(periodogram.take(modes[:, None] + neighbours, mode="clip"))
    match = found @ expected.T / np.linalg.norm(expected, axis=1)
    return modes + shifts[match.argmax(axis=1)]


def first_look(
    data: Observations, search: LineSearch | None, floor: float
) -> tuple[Knots, Hamiltonian]:
    """Return knots with the obvious lines, and a Hamiltonian of the interpolated data.

    The data's `guess` is improved by running those lines on through the gaps.
    """
    share = float(data.observed.mean())
    lines = search.first_look(OBVIOUS * search.chance)[0] if search else np.zeros(0, int)
    knots = Knots(data.grid, lines, sampling=Sampling.of(data))
    counts = np.maximum(knots.node_counts, 1e-12)
    if not data.is_sketched:
        return knots, Hamiltonian(counts, _rough_field(data, knots))
    if len(lines):
        gain = np.zeros(data.grid.half_shape)
        gain[lines] = 1 / share
        # The guess has replaced the values that their error bars make worthless.
        cycles = data.grid.filter(data.guess * data.observed, gain)
        data.guess = cycles + data.interpolate(data.values - cycles)
    periodogram = power(data.grid.forward(data.guess)).mean(axis=0)
    # Straight lines across the other gaps keep all of the lowest modes' power, and about
    # `density` of the rest: the share of the data's own lattice that is observed.
    density = min(share * knots.sampling.n_aliases, 1)
    kept = _kept_across_steps(knots)
    level = knots.gather(periodogram) / counts / np.sqrt(density) / np.where(kept, kept, 1)
    weight = counts * np.where(kept, density, 1e-9) * len(data.values)
    return knots, Hamiltonian(weight, level + floor)


def _kept_across_steps(knots: Knots) -> np.ndarray:
    """Return the share of a walk's power that straight lines across the data's step keep.

    Above the data's Nyquist frequency they show only images, which count as 0.
    """
    shares = []
    for k, nyquist, n in zip(knots.nodes, knots.sampling.nyquist, knots.grid.shape, strict=True):
        share = (np.sinc(k / (2 * nyquist)) / np.sinc(k / n)) ** 2
        shares.append(share * (np.abs(k) <= nyquist))
    return reduce(np.multiply.outer, shares).ravel()


def _rough_field(data: Observations, knots: Knots) -> np.ndarray:
    """Return a Brownian field's spectrum at the nodes, for readings that give no picture."""
    grid = data.grid
    squares = sum((k / n) ** 2 for k, n in zip(np.ix_(*knots.nodes), grid.shape, strict=True))
    shape = np.ravel(squares + 4 / max(grid.shape) ** 2) ** (-(grid.ndim + 1) / 2)
    white = np.random.default_rng(0).standard_normal((4, *grid.shape))
    part = data.parts[0]
    simulated = part.observe(grid.filter(white, np.sqrt(knots.spread(shape))))
    return shape * (np.mean(part.readings**2) or 1.0) / (np.mean(simulated**2) or 1.0)
