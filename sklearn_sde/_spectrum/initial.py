"""The starting point of a fit: the length of the grid, the obvious lines and a first periodogram.

Nothing here solves for the field. The gaps are filled by linear interpolation.
"""

from collections.abc import Sequence
from functools import reduce
from math import ceil, sqrt

import numpy as np
from scipy.fft import next_fast_len

from .._data.gridded import Observations
from .._gp.forecast import PADDING_IN_HORIZONS
from .._utils.fft import Grid, power
from .lines.search import LineSearch
from .objective.hamiltonian import MIN_POSITIVE, Hamiltonian
from .objective.knots import Knots
from .objective.sampling import Sampling, observed_span

# The short padding of a series of n cells is max(MIN_PADDING, PADDING_PER_ROOT * sqrt(n)) cells.
MIN_PADDING = 512
PADDING_PER_ROOT = 7
MAX_GRID_RATIO = 4  # of the grid's length to the series'; beyond it a line covers too many modes
MAX_WRAPPED_GAP = 4000  # cells; a longer gap in noise-free data is too slow to solve, or to factor
MAX_ALIGNED_LINES = 8  # no grid length suits more lines, unless they are harmonics
ALIGNMENT_DISCOUNT = 3  # nats by which a peak may fall short of significance and still be aligned
PEAK_SHIFTS = np.linspace(-0.6, 0.6, 241)  # candidate offsets of a cycle from its nearest mode

OBVIOUS_LINE_FACTOR = 6  # times the gain of a chance peak, for a line to be accepted before any fit
UNRESOLVED_WEIGHT = 1e-9  # of a mode above the data's Nyquist frequency; positive, to divide by
N_CALIBRATION_FIELDS = 4  # simulated to set the level of a spectrum behind a response


def suitable_grid(series: Sequence[Observations], lines: bool) -> Grid:
    """Return one padded grid for some series, which are given on their default grid.

    With `lines`, the length is adjusted so that the strongest cycles fall on modes.
    """
    default = series[0].grid
    (length,) = series[0].window_shape
    if default.size == length:  # periodic data have no padding
        return default
    size = max(_needed_size(data, length, default.size) for data in series)
    grid = Grid((next_fast_len(size, True),))
    return _aligned_to_lines(grid, series) if lines else grid


def common_grid(values: np.ndarray, lines: bool) -> Grid:
    """Return the `suitable_grid` for related series, of shape (n_series, n_records, n_times)."""
    default = Grid.around(values.shape[-1:], [False])
    return suitable_grid([Observations(default, records) for records in values], lines)


def _needed_size(data: Observations, length: int, default_size: int) -> int:
    """Return the number of cells that a series of this length needs, with its padding.

    A cell of padding costs a solve more than one of data, so the padding is short unless a series:

    - is smoother than a random walk, and so slow to get from its end back to its start;
    - has uneven times, whose lines need room to fall on modes;
    - has empty ends. On a periodic grid, a forecast would be drawn to the other end, and its
      uncertainty would be too small.
    """
    filled = data.guess[data.window]  # with interpolated gaps, and without the padding
    # The variance of a random walk is typically below the sum of its squared steps.
    is_smooth = filled.var() > np.sum(np.diff(filled) ** 2) / len(filled)
    if is_smooth or data.is_uneven:
        size = default_size
    else:
        short_padding = max(MIN_PADDING, ceil(PADDING_PER_ROOT * sqrt(length)))
        size = min(length + short_padding, default_size)
    span = observed_span(data)
    size_for_forecasts = min(
        span + PADDING_IN_HORIZONS * (length - span),
        MAX_GRID_RATIO * length,
        span + MAX_WRAPPED_GAP,
    )
    return max(size, size_for_forecasts)


def _aligned_to_lines(grid: Grid, series: Sequence[Observations]) -> Grid:
    """Lengthen the grid a little, so that the strongest cycles fit it a whole number of times.

    Any other cycle has to change phase in the padding. That smears its line over many modes, each
    with an amplitude to estimate.
    """
    default_size = series[0].grid.size
    (length,) = series[0].window_shape
    modes = []
    heights = []
    # A third more padding and 4% more cells add little to the cost of a solve.
    max_extra_cells = (grid.size - length) // 3 + length // 25
    for data in series:
        # The threshold is below what pure noise may reach. A false peak does no harm, since any
        # length is valid.
        search = LineSearch(data)
        min_gain = max(search.chance_gain[-1] - ALIGNMENT_DISCOUNT, 1)
        found, ratio = search.find_before_fit(min_gain)
        strongest = found[:MAX_ALIGNED_LINES]
        refined = _refine_peaks(ratio, strongest, length / default_size)
        if search.slow_cycle is not None:
            # So near frequency 0, a line that misses its mode merges with the continuum.
            refined[0] = search.slow_cycle
            max_extra_cells = max(max_extra_cells, ceil(default_size / search.slow_cycle))
        modes += refined.tolist()
        heights += ratio[strongest].tolist()
    return grid.aligned(max_extra_cells, np.array(modes) / default_size, np.array(heights))


def _refine_peaks(periodogram: np.ndarray, modes: np.ndarray, data_fraction: float) -> np.ndarray:
    """Locate peaks to a fraction of a mode, for a series that covers `data_fraction` of its grid.

    A cycle's amplitude in the three nearest modes is a sinc function of their distance from it.
    The shift whose pattern is most similar to the observed amplitudes wins.
    """
    neighbours = np.arange(-1, 2)
    patterns = np.abs(np.sinc((neighbours - PEAK_SHIFTS[:, None]) * data_fraction))
    amplitudes = np.sqrt(periodogram.take(modes[:, None] + neighbours, mode="clip"))
    similarity = amplitudes @ patterns.T / np.linalg.norm(patterns, axis=1)
    return modes + PEAK_SHIFTS[similarity.argmax(axis=1)]


def initial_hamiltonian(
    data: Observations, line_search: LineSearch | None, floor: float
) -> tuple[Knots, Hamiltonian]:
    """Return a first parameterisation and objective, from the data with interpolated gaps.

    The knots, at which the spectrum is parameterised, are dense near any obvious lines. The
    Hamiltonian holds the periodogram, averaged in bins around the nodes and raised by `floor`.
    As a side effect, the interpolation ``data.guess`` continues those lines through the gaps.
    """
    lines = np.zeros(0, int)
    if line_search is not None:
        lines, _ = line_search.find_before_fit(OBVIOUS_LINE_FACTOR * line_search.chance_gain)
    knots = Knots(data.grid, lines, sampling=Sampling.of(data))
    mode_counts = np.maximum(knots.node_counts, MIN_POSITIVE)
    if not data.has_locations:
        return knots, Hamiltonian(mode_counts, _brownian_spectrum(data, knots))

    observed_fraction = float(data.observed.mean())
    if len(lines):
        data.guess = _interpolate_with_cycles(data, lines, observed_fraction)
    periodogram = power(data.grid.forward(data.guess)).mean(axis=0)
    node_power = knots.sum_to_nodes(periodogram) / mode_counts

    # Interpolation loses power in two ways: between the regular samples, and across gaps in them.
    # The gaps keep all power at the lowest modes, and about `coverage` of it at the others. The
    # square root is a compromise between the two.
    transfer = _interpolation_transfer(knots)
    below_nyquist = transfer != 0
    coverage = min(observed_fraction * knots.sampling.n_aliases, 1)
    corrected_power = node_power / np.sqrt(coverage) / np.where(below_nyquist, transfer, 1)
    weight = mode_counts * np.where(below_nyquist, coverage, UNRESOLVED_WEIGHT) * len(data.values)
    return knots, Hamiltonian(weight, corrected_power + floor)


def _interpolate_with_cycles(
    data: Observations, lines: np.ndarray, observed_fraction: float
) -> np.ndarray:
    """Fill the gaps with the cycles at the modes `lines`, plus the interpolated residuals."""
    # With zeros in the gaps, a cycle's Fourier amplitude shrinks by the observed fraction.
    line_filter = np.zeros(data.grid.half_shape)
    line_filter[lines] = 1 / observed_fraction
    # Unlike `values`, the interpolated `guess` omits observations with very large standard errors.
    cycles = data.grid.filter(data.guess * data.observed, line_filter)
    return cycles + data.interpolate(data.values - cycles)


def _interpolation_transfer(knots: Knots) -> np.ndarray:
    """Return the fraction of a random walk's power that linear interpolation keeps, at each node.

    The interpolation is from the data's sampling step to the grid. Above the data's Nyquist
    frequency it shows only images of lower frequencies, so the fraction there is 0.

    The nodes are the frequencies at which the likelihood is summed.
    """
    per_axis = []
    for k, nyquist, n in zip(knots.nodes, knots.sampling.nyquist, knots.grid.shape, strict=True):
        fraction = (np.sinc(k / (2 * nyquist)) / np.sinc(k / n)) ** 2
        per_axis.append(np.where(np.abs(k) <= nyquist, fraction, 0.0))
    return reduce(np.multiply.outer, per_axis).ravel()


def _brownian_spectrum(data: Observations, knots: Knots) -> np.ndarray:
    """Return a Brownian spectrum in each frequency bin, for observations without a location.

    Such data have no periodogram. The level is set so that simulated fields, passed through the
    response, have the mean square of the observations.
    """
    grid = data.grid
    axes = zip(np.ix_(*knots.nodes), grid.shape, strict=True)
    squared_frequency = sum((k / n) ** 2 for k, n in axes)
    squared_knee = 4 / max(grid.shape) ** 2  # at mode 2 of the longest axis
    shape = np.ravel(squared_frequency + squared_knee) ** (-(grid.ndim + 1) / 2)

    white = np.random.default_rng(0).standard_normal((N_CALIBRATION_FIELDS, *grid.shape))
    fields = grid.filter(white, np.sqrt(knots.interpolate_to_modes(shape)))
    part = data.parts[0]
    return (
        shape
        * _nonzero_mean_square(part.observed_values)
        / _nonzero_mean_square(part.observe(fields))
    )


def _nonzero_mean_square(values: np.ndarray) -> float:
    """Return the mean square, or 1 if all values are zero."""
    mean_square = float(np.mean(values**2))
    return 1.0 if mean_square == 0 else mean_square
