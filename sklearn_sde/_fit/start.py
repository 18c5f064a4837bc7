"""A first look at the data: the grid's length, the obvious lines and a rough spectrum."""

from collections.abc import Sequence
from functools import reduce
from math import ceil, sqrt

import numpy as np
from scipy.fft import next_fast_len

from .._gp.mean import HORIZONS
from .._gp.observations import Observations
from .._numerics.fft import Grid, power
from .hamiltonian import Hamiltonian
from .knots import Knots, Sampling, observed_span
from .lines import LineSearch

OBVIOUS = 6  # times the nats of chance, which a line must gain to be taken up before any fit
MAX_ALIGNED = 8  # no length suits more lines, unless they are harmonics
MAX_STRETCH = 4  # of the grid over the series, beyond which a line is spread too thin
LONGEST_GAP = 4000  # cells; a longer one in clean data is too slow to solve, or to factor
# The cells between the ends of related series: at least, and over the root of their length.
COMMON_PADDING, COMMON_PADDING_RATE = 512, 7


def pad_for_forecast(data: Observations) -> Observations:
    """Lengthen the padding of a series whose ends are empty.

    Round the periodic grid, a forecast is drawn to the series' other end, and is too sure
    of itself, unless that end is far away.
    """
    length, n, span = data.values[data.window].shape[-1], data.grid.size, observed_span(data)
    wanted = min(span + HORIZONS * (length - span), MAX_STRETCH * length, span + LONGEST_GAP)
    if n == length or wanted <= n:
        return data
    return data.on(Grid((next_fast_len(wanted, True),)))


def align_padding(data: Observations) -> Observations:
    """Pad a series so that its strongest cycles fit the grid a whole number of times.

    Any other cycle has to change phase in the padding, which spreads its line over
    many modes, each with an amplitude of its own to estimate.
    """
    grid = _aligned([data])
    return data if grid == data.grid else data.on(grid)


def common_grid(values: np.ndarray, lines: bool) -> Grid:
    """Return one grid that suits related series, given as (n_series, n_records, n_times).

    In their joint solves a row of padding costs as much as five of data. So it is short, unless
    a series is smoother than a random walk, and so slow to get from its end back to its start.
    """
    length = values.shape[-1]
    usual = Grid.around([length], [False])
    series = [Observations(usual, own) for own in values]
    filled = np.array([data.guess[data.window] for data in series])
    reach = length * np.mean(np.diff(filled) ** 2, axis=(1, 2))  # of a walk with the same steps
    if np.all(filled.var(axis=(1, 2)) <= reach):
        padding = max(COMMON_PADDING, ceil(COMMON_PADDING_RATE * sqrt(length)))
        short = Grid((min(next_fast_len(length + padding, True), usual.size),))
        series = [data.on(short) for data in series]
    grid = Grid((max(pad_for_forecast(data).grid.size for data in series),))
    return _aligned([Observations(grid, own) for own in values]) if lines else grid


def _aligned(series: Sequence[Observations]) -> Grid:
    """Return a grid a little longer than that of some series, which suits all their cycles."""
    grid, length = series[0].grid, series[0].values[series[0].window].shape[-1]
    if (n := grid.size) == length:
        return grid
    modes, heights = [], []
    for data in series:
        # A false peak does no harm to the padding, since any length is valid.
        search = LineSearch(data)
        lines, ratio = search.first_look(max(search.chance[-1] - 3, 1))
        modes += _between_modes(ratio, lines[:MAX_ALIGNED], length / n).tolist()
        heights += ratio[lines[:MAX_ALIGNED]].tolist()
    # A third more padding and 4% more cells add little to the cost of a solve.
    slack = (n - length) // 3 + length // 25
    return grid.aligned(slack, np.array(modes) / n, np.array(heights))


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
