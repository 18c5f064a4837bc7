"""The smoothness priors on tau and delta."""

from copy import copy
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from ..._utils.linalg import to_band
from .derivatives import DERIVATIVES
from .knots import Frequencies, Knots, interpolation, kron

if TYPE_CHECKING:
    from ..parametric import Baseline

# Integrating over the other axes makes a field's prior so stiff that a small field comes
# out white. This weight for each further axis turns the integral into about an average.
FURTHER_AXIS = 0.15
LINE_STIFFNESS = 3.0  # weight of the log-curvature near a line; elsewhere it is 1
LINE_WIDTH = 3.0  # modes at which the usual profile of a line meets the continuum
LINE_PRECISION = 0.1  # of the log height of that profile
LINE_DELTA = 100.0  # weight of the size of delta near a line, which tau carries
SYMMETRY = 16.0  # weight of the difference between a line's two flanks
FLANK = 30  # modes on either side of a line to which profile and symmetry apply
CORE = 1.5  # modes; so near a line, its place between two modes makes it lopsided
# Near pi / 2, a smooth delta leaves t free to follow every mode's chance power. In place
# of the paper's cutoff, t gets this share of the eta term.
T_STIFFNESS = 0.1
UNSEEN_STIFFNESS = 100.0  # above the data's Nyquist frequency, where the slope must run on
# There a series' slope also leans toward a walk's. A rising one would draw a cycle's power
# to its aliases.
UNSEEN_SLOPE = 1.0

WALK_KNEE = 0.5  # modes; keeps a walk's spectrum finite at k = 0
FIELD_KNEE = 0.25  # of the data's Nyquist frequency; below it the data settle a field's slope
SLOPE_REACH = 8  # modes beyond which the eta term hardly resists a power law
# The precision of a series' slope, in the units of the eta term. At the default eta, the
# exponent is -2 give or take 2. A few values fit any slope by chance, so they get less room.
SLOPE_PRECISION, FEW_VALUES_PRECISION = 0.01, 1.5


class Hyperpriors(NamedTuple):
    """The paper's scales; a smaller one makes its term stiffer."""

    sigma: float  # curvature of tau against log k
    mu: float  # curvature of delta against log k
    nu: float  # size of delta
    eta: float  # curvature of both against k, which rules near k = 0


class Prior:
    """The quadratic forms, in the parameters, from which both priors are made.

    `log_curvature` integrates the squared log-Hessian over log k, `curvature` the
    squared second derivative over k, and `size` sums the square over the modes. Near a
    line, the distance from it takes the place of k, and `curvature` is left out.

    In a series the forms apply to tau less its `mean`, the spectrum of a random walk, so
    that data too few to say more are filled by straight lines. Its `tau_curvature` lets
    the data choose another slope. A `baseline` may take the walk's place; `detail` is then
    what the knots miss of it, at the nodes.
    """

    def __init__(self, knots: Knots, derivative: str = "finite_difference") -> None:
        self.knots = knots
        self.derivative = derivative
        self.baseline: Baseline | None = None
        self.detail: np.ndarray | float = 0.0
        axes = range(knots.grid.ndim)
        measure, slope, bend, plain = zip(
            *(_axis_forms(knots, axis, derivative) for axis in axes), strict=True
        )

        def product(factors: dict[int, sparse.sparray]) -> sparse.csr_array:
            return kron([factors.get(axis, measure[axis]) for axis in axes])

        pure = [product({i: bend[i]}) for i in axes]
        mixed = [2 * product({i: slope[i], j: slope[j]}) for i, j in combinations(axes, 2)]
        self.log_curvature = self._fold(pure + mixed)
        self.curvature = self._fold([product({i: plain[i]}) for i in axes])
        self.counts = knots.from_nodes @ knots.node_counts
        self.size = self.counts.copy()
        if len(knots.lines):
            self.size[knots.positive > knots.lines[0] / 2] *= LINE_DELTA
        self.mean, self.tau_curvature = np.zeros(knots.size), self.curvature
        if knots.grid.ndim == 1:
            self.mean = _walk(knots.positive)
            self.tau_curvature = self.curvature - _any_slope(knots, derivative)
        else:
            self.mean[knots.index] = _fall_beyond_the_data(knots)
        forms = self.log_curvature, self.curvature, self.tau_curvature
        bands = [to_band(form) for form in forms]
        width = max(map(len, bands))
        stack = np.array([np.pad(band, [(0, width - len(band)), (0, 0)]) for band in bands])
        # A field's bands are wide, and nearly all their diagonals are empty.
        self.diagonals = np.flatnonzero(stack.any(axis=(0, 2)) | (knots.grid.ndim == 1))
        self._bands = stack[:, self.diagonals]

    def around(self, baseline: "Baseline") -> "Prior":
        """Return this prior with a baseline as its mean."""
        prior, knots = copy(self), self.knots
        prior.baseline = baseline
        prior.mean = baseline.log_power(Frequencies(knots.positive, knots.grid.size))
        prior.detail = baseline.log_power(knots.frequencies) - knots.to_nodes @ prior.mean
        return prior

    def _fold(self, terms: list[sparse.csr_array]) -> sparse.csr_array:
        weight = FURTHER_AXIS ** (self.knots.grid.ndim - 1)
        entries, index = sum(terms[1:], terms[0]).tocoo(), self.knots.index.ravel()
        folded = weight * entries.data, (index[entries.row], index[entries.col])
        return sparse.csr_array(folded, shape=(self.knots.size, self.knots.size))

    def gradients(
        self, fields: np.ndarray, t: np.ndarray, hyper: Hyperpriors
    ) -> tuple[np.ndarray, np.ndarray]:
        """Multiply the columns tau and delta, and t, by their prior precisions."""
        tau, delta = fields.T
        result = self.log_curvature @ fields / (hyper.sigma**2, hyper.mu**2)
        result[:, 0] += self.tau_curvature @ tau / hyper.eta**2
        result[:, 1] += self.curvature @ delta / hyper.eta**2 + self.size * delta / hyper.nu**2
        return result, self.curvature @ t * (T_STIFFNESS / hyper.eta**2)

    def bands(self, hyper: Hyperpriors) -> np.ndarray:
        """Return the prior precisions of tau, delta and t, as the `diagonals` of band matrices."""
        log, plain, tau_plain = self._bands
        tau = log / hyper.sigma**2 + tau_plain / hyper.eta**2
        delta = log / hyper.mu**2 + plain / hyper.eta**2
        delta[0] += self.size / hyper.nu**2
        return np.array([tau, delta, plain * (T_STIFFNESS / hyper.eta**2)])


def log_derivatives(
    k: np.ndarray, offsets: np.ndarray, derivative: str = "finite_difference"
) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]:
    """Return d/dlog x, its square and d2/dk2 at the inner knots, for x = offsets."""
    first, second = DERIVATIVES[derivative](k)
    x = offsets[1:-1]
    log_first = _scale_rows(first, x)
    return log_first, _scale_rows(second, x**2) + log_first, second


def _axis_forms(knots: Knots, axis: int, derivative: str) -> tuple[sparse.sparray, ...]:
    """Return the measure dlog k on one axis, and the squares of `log_derivatives`."""
    k, x = knots.axes[axis], knots.offsets(axis)
    near_line, unit = k != x, knots.sampling.line_unit
    dk = np.gradient(k)
    dlog = dk / np.maximum(np.abs(x), np.where(near_line, unit, 1))
    log_first, log_second, second = log_derivatives(k, x, derivative)
    flank = near_line & (np.abs(x) <= FLANK * unit)
    unseen = (np.abs(k) > knots.sampling.nyquist[axis]) & ~flank
    stiffness = np.select([unseen, near_line], [UNSEEN_STIFFNESS, LINE_STIFFNESS], 1)
    weights = (dlog * stiffness)[1:-1]
    bend = _square(log_second, weights)
    if unseen.any():
        bend = bend + _square(log_first, (UNSEEN_SLOPE * dlog * unseen)[1:-1])
    if near_line.any():
        profile = _profile(k, x, unit, flank, log_second, weights)
        bend = bend - profile.T @ profile + _asymmetry(k, x, flank, dlog)
    slope = _square(log_first, dlog[1:-1]) if knots.grid.ndim > 1 else None
    plain = _square(second, (dk * ~near_line)[1:-1])
    return sparse.diags_array(dlog), slope, bend, plain


def _walk(k: np.ndarray) -> np.ndarray:
    """Return the log spectrum of a random walk that forgets only beyond the grid."""
    return -np.log(k**2 + WALK_KNEE**2)


def _fall_beyond_the_data(knots: Knots) -> np.ndarray:
    """Return the log spectrum of a Brownian field along the axes that the data sample coarsely."""
    axes = zip(np.ix_(*knots.axes), knots.sampling.nyquist, knots.grid.shape, strict=True)
    squares = [(k / nyquist) ** 2 for k, nyquist, n in axes if nyquist < n / 2]
    return -(len(squares) + 1) / 2 * np.log1p(sum(squares) / FIELD_KNEE**2)


def _any_slope(knots: Knots, derivative: str) -> sparse.csr_array:
    """Return the form of the curvature near k = 0 that another power law explains.

    Taking it off the prior integrates the slope out, as `_profile` does a height.
    """
    k = knots.axes[0]
    second = DERIVATIVES[derivative](k)[1]
    near_zero = (k == knots.offsets(0)) & (np.abs(k) <= SLOPE_REACH)
    weights = (np.gradient(k) * near_zero)[1:-1]
    bend = second @ _walk(k)
    prior_precision = max(SLOPE_PRECISION, FEW_VALUES_PRECISION / knots.sampling.n_values)
    projection = weights * bend / np.sqrt(weights @ bend**2 + prior_precision)
    row = np.trim_zeros(np.bincount(knots.index, projection @ second), "b")
    square = sparse.csr_array(np.outer(row, row))
    square.resize(knots.size, knots.size)
    return square


def _profile(
    k: np.ndarray,
    x: np.ndarray,
    unit: float,
    flank: np.ndarray,
    log_second: sparse.csr_array,
    weights: np.ndarray,
) -> sparse.csr_array:
    """Return, for each line, the curvature that a Lorentzian of any height explains.

    Taking its square off the prior integrates the height out. The line then stands on
    the continuum nearly for free, and the continuum can stay stiff.
    """
    # Half a mode of width keeps the summit finite.
    log_lorentzian = np.log1p(LINE_WIDTH**2 / ((x / unit) ** 2 + 0.5**2))
    rows = np.flatnonzero(flank[1:-1])
    centres = np.rint(k - x)[1:-1][rows]
    line = np.unique(centres, return_inverse=True)[1]
    bend = (log_second @ (log_lorentzian / log_lorentzian.max()))[rows]
    height_precision = np.bincount(line, weights[rows] * bend**2) + LINE_PRECISION
    entries = weights[rows] * bend / np.sqrt(height_precision)[line], (line, rows)
    projection = sparse.csr_array(entries, shape=(len(height_precision), len(weights)))
    return projection @ log_second


def _asymmetry(
    k: np.ndarray, x: np.ndarray, flank: np.ndarray, dlog: np.ndarray
) -> sparse.csr_array:
    """Return the form that keeps the continuum from stepping up or down at a line."""
    centre, mirrored = k - x, k - 2 * x
    is_upper_flank = flank & (x * k > 0) & (np.abs(x) > CORE)
    mirrors_to_same_line = np.abs(np.interp(mirrored, k, centre) - centre) < 1e-6
    outer = is_upper_flank & mirrors_to_same_line
    skew = interpolation(k, k[outer]) - interpolation(k, mirrored[outer])
    return _square(skew, SYMMETRY * dlog[outer])


def _square(matrix: sparse.csr_array, weights: np.ndarray) -> sparse.csr_array:
    """Return the form that sums the weighted squares of ``matrix @ v``."""
    return (matrix.T @ _scale_rows(matrix, weights)).tocsr()


def _scale_rows(matrix: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
