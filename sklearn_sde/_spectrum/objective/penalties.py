"""The smoothness penalties, as sparse quadratic forms in the values at the knots.

A form M represents an integral over frequency as ``f' M f``. Where D is a matrix of derivatives
and w are quadrature weights, ``M = D' diag(w) D``.

The paper's penalty is the squared curvature against log k, under which power laws are free. Here
k is replaced by x, the signed distance from the nearest line or from zero, so that the flanks of a
line may also fall as power laws.

Some penalties leave a profile g nearly free. If ``f = f0 + h g``, with a Gaussian prior of
precision p on the amplitude h, then integrating h out subtracts a term of rank one::

    M - (M g) (M g)' / (g' M g + p)
"""

from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .derivatives import DERIVATIVES, log_derivatives, scale_rows
from .knots import KnotLayout, Knots, interpolation, kron, parameter_index

MAX_CACHED_FORMS = 32

# Integrating over the other axes makes a field's prior so stiff that a small field comes out
# white. This factor for each axis after the first turns the integral into about an average.
EXTRA_AXIS_WEIGHT = 0.15

# Near a line. Weights are relative to that of the log-curvature elsewhere.
LINE_CURVATURE_WEIGHT = 3.0
LINE_ASYMMETRY_WEIGHT = 16.0  # of the difference between a line's two flanks
LINE_PROFILE_WIDTH = 3.0  # modes from its centre at which a line's Lorentzian meets the continuum
LINE_HEIGHT_PRECISION = 0.1  # prior precision of that Lorentzian's log height
LINE_FLANK_RADIUS = 30  # modes on either side to which the Lorentzian and the symmetry apply
LINE_CORE_RADIUS = 1.5  # modes within which a line that falls between two modes is asymmetric

# Above the data's Nyquist frequency, a stiffer curvature makes the spectrum keep its slope.
ABOVE_NYQUIST_CURVATURE_WEIGHT = 100.0
# That slope is also drawn to the prior mean's. A rising spectrum would attribute the power of a
# cycle to its aliases.
ABOVE_NYQUIST_SLOPE_WEIGHT = 1.0

# The slope of a series near k = 0.
RANDOM_WALK_KNEE = 0.5  # modes; keeps a random walk's spectrum finite at k = 0
FREE_SLOPE_RADIUS = 8  # modes beyond which the eta term hardly penalises a power law
# Prior precision of the slope, in the units of the eta term. At the default eta, the exponent is
# -2 with a standard deviation of 2.
MIN_SLOPE_PRECISION = 0.01
# A few values fit any slope by chance, so the precision is at least this over their number.
SMALL_SAMPLE_SLOPE_PRECISION = 1.5


class SmoothnessForms(NamedTuple):
    """The two smoothness penalties, each of shape (knots.size, knots.size).

    Attributes
    ----------
    log_curvature : sparse array
        The integral over log x of ``sum_ij (d2f / dlog x_i dlog x_j)**2``. The mixed derivatives
        matter: a saddle has no Laplacian, but is not smooth.
    curvature : sparse array
        The sum over the axes of the integral of ``(d2f / dk_i2)**2 dk_i``, away from the lines.
        It ties k = 0, where the log derivatives vanish, to its neighbours.
    """

    log_curvature: sparse.csr_array
    curvature: sparse.csr_array


class _AxisForms(NamedTuple):
    """The integrals along one axis, as forms in its signed knots."""

    measure: sparse.dia_array  # f**2 dlog x
    log_slope: sparse.csr_array | None  # (df/dlog x)**2 dlog x; a series does not need it
    log_curvature: sparse.csr_array  # (d2f/(dlog x)2)**2 dlog x
    curvature: sparse.csr_array  # (d2f/dk2)**2 dk


@lru_cache(maxsize=MAX_CACHED_FORMS)
def smoothness_forms(knots: KnotLayout, derivative: str) -> SmoothnessForms:
    """Assemble the penalties from Kronecker products of the integrals along each axis.

    The columns of a table and the fits of a grid search share the result, which must not change.
    """
    axes = range(len(knots.axes))
    forms = [_axis_forms(knots, axis, derivative) for axis in axes]

    def over_all_axes(factors: dict[int, sparse.sparray]) -> sparse.csr_array:
        """Apply the given forms along their axes, and integrate over the other axes."""
        return kron([factors.get(axis, forms[axis].measure) for axis in axes])

    hessian_diagonal = [over_all_axes({i: forms[i].log_curvature}) for i in axes]
    hessian_mixed = [
        2 * over_all_axes({i: forms[i].log_slope, j: forms[j].log_slope})
        for i, j in combinations(axes, 2)
    ]
    curvatures = [over_all_axes({i: forms[i].curvature}) for i in axes]
    return SmoothnessForms(
        log_curvature=_sum_onto_parameters(hessian_diagonal + hessian_mixed, knots),
        curvature=_sum_onto_parameters(curvatures, knots),
    )


def random_walk_log_power(k: np.ndarray) -> np.ndarray:
    """Return the log spectrum of a random walk that is mean-reverting only beyond the grid."""
    return -np.log(k**2 + RANDOM_WALK_KNEE**2)


def free_slope_correction(knots: Knots, derivative: str) -> sparse.csr_array:
    """Return the form to subtract from a series' `curvature` to free its slope near k = 0.

    This is the term of rank one for the profile of a random walk, whose multiples are the other
    power laws.
    """
    k = knots.axes[0]
    second = DERIVATIVES[derivative](k).second
    near_zero = (k == knots.offsets(0)) & (np.abs(k) <= FREE_SLOPE_RADIUS)
    weights = np.where(near_zero, np.gradient(k), 0.0)[1:-1]
    profile_curvature = second @ random_walk_log_power(k)
    prior_precision = max(
        MIN_SLOPE_PRECISION, SMALL_SAMPLE_SLOPE_PRECISION / knots.sampling.n_values
    )
    slope_precision = weights @ profile_curvature**2 + prior_precision
    projection = weights * profile_curvature / np.sqrt(slope_precision)
    # Only the first few parameters are involved, so the outer product is a small block.
    root = np.trim_zeros(np.bincount(knots.index, projection @ second), "b")
    correction = sparse.csr_array(np.outer(root, root))
    correction.resize(knots.size, knots.size)
    return correction


def _sum_onto_parameters(terms: list[sparse.csr_array], knots: KnotLayout) -> sparse.csr_array:
    """Add forms in the signed knots, and merge the rows and columns of k and -k."""
    weight = EXTRA_AXIS_WEIGHT ** (len(knots.axes) - 1)
    total = sum(terms[1:], terms[0]).tocoo()
    index = parameter_index(knots.axes).ravel()
    size = index.max() + 1
    entries = weight * total.data, (index[total.row], index[total.col])
    return sparse.csr_array(entries, shape=(size, size))


def _axis_forms(knots: KnotLayout, axis: int, derivative: str) -> _AxisForms:
    """Return the integrals along one axis, adapted to its lines and to its Nyquist frequency."""
    k = np.array(knots.axes[axis])
    x = np.array(knots.offsets[axis])
    line_unit = knots.line_unit
    near_line = k != x  # nearer to a line than to zero
    on_flank = near_line & (np.abs(x) <= LINE_FLANK_RADIUS * line_unit)
    above_nyquist = (np.abs(k) > knots.nyquist[axis]) & ~on_flank

    # Quadrature weights. The lower bound on |x| keeps dlog x finite at x = 0.
    dk = np.gradient(k)
    dlog = dk / np.maximum(np.abs(x), np.where(near_line, line_unit, 1))
    stiffness = np.select(
        [above_nyquist, near_line], [ABOVE_NYQUIST_CURVATURE_WEIGHT, LINE_CURVATURE_WEIGHT], 1
    )
    weights = (dlog * stiffness)[1:-1]

    log_first, log_second, second = log_derivatives(k, x, derivative)
    log_curvature = _weighted_square(log_second, weights)
    if above_nyquist.any():
        slope_weights = np.where(above_nyquist, ABOVE_NYQUIST_SLOPE_WEIGHT * dlog, 0.0)
        log_curvature = log_curvature + _weighted_square(log_first, slope_weights[1:-1])
    if near_line.any():
        root = _free_height_root(k, x, line_unit, on_flank, log_second, weights)
        log_curvature = log_curvature - root.T @ root + _asymmetry_form(k, x, on_flank, dlog)
    log_slope = _weighted_square(log_first, dlog[1:-1]) if len(knots.axes) > 1 else None
    curvature = _weighted_square(second, np.where(near_line, 0.0, dk)[1:-1])
    return _AxisForms(sparse.diags_array(dlog), log_slope, log_curvature, curvature)


def _free_height_root(
    k: np.ndarray,
    x: np.ndarray,
    line_unit: float,
    on_flank: np.ndarray,
    log_second: sparse.csr_array,
    weights: np.ndarray,
) -> sparse.csr_array:
    """Return B such that subtracting ``B' B`` from the log-curvature frees each line's height.

    B has a row for each line: the root of the term of rank one for the log of a Lorentzian. A line
    of any height then costs almost nothing, and the continuum can stay stiff. `log_second` and
    `weights` are the derivative and the quadrature weights of the log-curvature.
    """
    # A half width of half a mode keeps the peak finite.
    log_lorentzian = np.log1p(LINE_PROFILE_WIDTH**2 / ((x / line_unit) ** 2 + 0.5**2))
    flank_rows = np.flatnonzero(on_flank[1:-1])
    centres = np.rint(k - x)[1:-1][flank_rows]
    line_of_row = np.unique(centres, return_inverse=True)[1]

    profile_curvature = (log_second @ (log_lorentzian / log_lorentzian.max()))[flank_rows]
    flank_weights = weights[flank_rows]
    height_precision = (
        np.bincount(line_of_row, flank_weights * profile_curvature**2) + LINE_HEIGHT_PRECISION
    )
    entries = flank_weights * profile_curvature / np.sqrt(height_precision)[line_of_row]
    projection = sparse.csr_array(
        (entries, (line_of_row, flank_rows)), shape=(len(height_precision), len(weights))
    )
    return projection @ log_second


def _asymmetry_form(
    k: np.ndarray, x: np.ndarray, on_flank: np.ndarray, dlog: np.ndarray
) -> sparse.csr_array:
    """Return the integral of ``(f(line + x) - f(line - x))**2 dlog x`` over each line's flanks.

    It keeps the continuum from stepping up or down at a line.
    """
    centre = k - x
    mirrored = k - 2 * x
    on_upper_flank = on_flank & (x * k > 0) & (np.abs(x) > LINE_CORE_RADIUS)
    mirrors_to_same_line = np.abs(np.interp(mirrored, k, centre) - centre) < 1e-6
    compared = on_upper_flank & mirrors_to_same_line
    difference = interpolation(k, k[compared]) - interpolation(k, mirrored[compared])
    return _weighted_square(difference, LINE_ASYMMETRY_WEIGHT * dlog[compared])


def _weighted_square(matrix: sparse.csr_array, weights: np.ndarray) -> sparse.csr_array:
    """Return ``matrix' diag(weights) matrix``."""
    return (matrix.T @ scale_rows(matrix, weights)).tocsr()
