"""A fitted equation: its stable form, its impulse response, and its text.

At a fixed wavenumber in space, L is a polynomial ``L(s)`` in the time derivative s. A root with a
positive real part is a solution that grows, and so is *unstable*.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
from numpy.polynomial import polynomial
from scipy import fft

from .._gp.spectrum import Geometry
from .terms import Term

N_STABILITY_WAVENUMBERS = 64  # drawn at random, to count a field's unstable roots
# The residue formula fails at a double root, so the roots are moved apart by this fraction. That
# changes the response by about as little.
ROOT_SEPARATION = 1e-7

_AXIS_NAMES = "txyzuv"
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Equation:
    """The equation ``L phi = M xi``, in the user's units.

    Attributes
    ----------
    coefficients, std : dict
        The coefficient of each term of L, and its standard error.
    forcing : dict
        The coefficient of each term of M, in rising order. That of the constant is 1.
    """

    coefficients: dict[Term, float]
    std: dict[Term, float]
    forcing: dict[Term, float]

    def __str__(self) -> str:
        """Write the equation with its highest time derivatives first."""
        left = ""
        for term in sorted(self.coefficients, key=lambda term: (-term[0], -sum(term))):
            value = self.coefficients[term]
            sign = "-" if value < 0 else "+"
            left += f" {sign} ({abs(value):.4g} ± {self.std[term]:.2g}) {_format_term(term, 'φ')}"
        right = ""
        for term, value in reversed(self.forcing.items()):
            if any(term):
                right += f"{value:.4g} {_format_term(term, 'ξ')} + "
        return f"{left.removeprefix(' +').strip()} = {right}ξ"

    @property
    def time_scale(self) -> float | None:
        """The time over which the highest and the lowest pure time derivative balance, if any."""
        by_order = {term[0]: c for term, c in self.coefficients.items() if c and not any(term[1:])}
        if len(by_order) < 2:
            return None
        lowest, highest = min(by_order), max(by_order)
        return abs(by_order[highest] / by_order[lowest]) ** (1 / (highest - lowest))

    def in_unit_of_time(self, unit: float) -> "Equation":
        """Return the equation for times that count this unit. xi keeps a spectral density of 1."""

        def converted(by_term: dict[Term, float], factor: float) -> dict[Term, float]:
            return {term: factor * value / unit ** term[0] for term, value in by_term.items()}

        root = unit**0.5
        return Equation(
            converted(self.coefficients, root),
            converted(self.std, root),
            converted(self.forcing, 1),
        )

    def impulse_response(self, times: np.ndarray, geometry: Geometry) -> np.ndarray:
        """Return the response to a unit impulse at time 0, in the middle of any spatial axes.

        `times` is in the user's units. The result has the shape of `times`, followed by the
        spatial axes of the training data.
        """
        terms = list(self.coefficients)
        time_step, *space_steps = geometry.spacing
        space_shape = geometry.window[1:]
        time_order = max(terms)[0]
        leading_term = (time_order,) + (0,) * len(space_shape)
        if time_order == 0 or leading_term not in terms:
            raise ValueError(
                "An impulse response needs the highest time derivative as a term of its own, "
                f"but terms={terms}. Add it, and fit again."
            )

        # Doubling a non-periodic axis delays the time at which the response wraps round it.
        fft_shape = [
            n if is_periodic else 2 * n
            for n, is_periodic in zip(space_shape, geometry.periodic[1:], strict=True)
        ]
        mesh = np.meshgrid(*map(fft.fftfreq, fft_shape), indexing="ij")
        wavenumbers = np.reshape(mesh, (len(fft_shape), prod(fft_shape)))
        response = _green_function(
            terms,
            _per_cell(self.coefficients, geometry.spacing),
            _per_cell(self.forcing, geometry.spacing),
            wavenumbers,
            times.ravel() / time_step,
        )
        response = response.reshape(-1, *fft_shape)
        for axis, n in enumerate(space_shape, start=1):
            centred_cells = np.arange(n) - n // 2
            response = fft.ifft(response, axis=axis).take(centred_cells, axis)
        cell_volume = time_step * prod(space_steps)
        return response.real.reshape(times.shape + space_shape) / cell_volume


def unit_factors(spacing: tuple[float, ...], terms: Iterable[Term]) -> np.ndarray:
    """Return the factor that converts each term's coefficient from cells to the user's units.

    It is the product of ``spacing**order`` over the axes.
    """
    return np.prod(np.power(spacing, list(terms)), axis=1)


def _per_cell(coefficients: dict[Term, float], spacing: tuple[float, ...]) -> np.ndarray:
    """Convert coefficients from the user's units to those of derivatives per cell."""
    return np.array(list(coefficients.values())) / unit_factors(spacing, coefficients)


def stable_form(terms: Sequence[Term], coefficients: np.ndarray) -> np.ndarray:
    """Return the coefficients of the most stable operator with the same terms and spectrum.

    The spectrum does not fix the overall sign either, so the highest time derivative is made
    positive.
    """
    orders = np.array(terms)
    leading = max(range(len(terms)), key=lambda i: (terms[i][0], -sum(terms[i])))
    is_full_polynomial = orders.shape[1] == 1 and len(terms) == orders.max() + 1
    if is_full_polynomial:
        # Reflecting any root in the imaginary axis leaves |L| unchanged at real frequencies.
        roots = polynomial.polyroots(coefficients[np.argsort(orders[:, 0])])
        monic = polynomial.polyfromroots(-np.abs(roots.real) + 1j * roots.imag).real
        return np.abs(coefficients[leading]) * monic[orders[:, 0]]

    # Otherwise that would create new terms. Only reversing all axes at once keeps them.
    candidates = [coefficients, coefficients * (-1.0) ** orders.sum(axis=1)]
    n_space_axes = orders.shape[1] - 1
    rng = np.random.default_rng(0)
    wavenumbers = rng.uniform(-0.5, 0.5, (n_space_axes, N_STABILITY_WAVENUMBERS))
    n_unstable = [
        np.sum(_roots(_time_polynomials(terms, candidate, wavenumbers)).real > 0)
        for candidate in candidates
    ]
    best = candidates[int(np.argmin(n_unstable))]
    return best * np.copysign(1, best[leading])


def _green_function(
    terms: Sequence[Term],
    coefficients: np.ndarray,
    forcing: np.ndarray,
    wavenumbers: np.ndarray,
    times: np.ndarray,
) -> np.ndarray:
    """Return the bounded response to a unit impulse, with shape (n_times, n_wavenumbers).

    It is a sum of residues of ``exp(s t) M(s) / L(s)``: those at the stable roots for t >= 0, and
    minus those at the unstable roots for t < 0. `forcing` holds the coefficients of M, lowest
    order first. All arguments are in units of cells.
    """
    polynomials = _time_polynomials(terms, coefficients, wavenumbers)
    roots = _roots(polynomials)
    order = roots.shape[1]
    roots = roots * (1 + ROOT_SEPARATION * np.arange(order))
    # L'(root) is the leading coefficient times the differences from all other roots.
    differences = roots[:, :, None] - roots[:, None, :] + np.eye(order)
    derivatives = polynomials[:, -1:] * differences.prod(axis=2)
    residues = polynomial.polyval(roots, forcing) / derivatives

    t = times[:, None, None]
    is_unstable = roots.real > 0
    contributes = np.where(is_unstable, t < 0, t >= 0)
    # The exponent is masked too, since it could overflow where a root does not contribute.
    decays = np.exp(roots * t * contributes) * contributes
    return np.sum(decays * np.where(is_unstable, -residues, residues), axis=2)


def _time_polynomials(
    terms: Sequence[Term], coefficients: np.ndarray, wavenumbers: np.ndarray
) -> np.ndarray:
    """Return the coefficients of ``L(s)`` at each wavenumber, lowest order first.

    `wavenumbers` has shape (n_space_axes, n), in cycles per cell, and the result (n, order + 1).
    """
    order = max(term[0] for term in terms)
    polynomials = np.zeros((wavenumbers.shape[1], order + 1), complex)
    for (time_order, *space_orders), coefficient in zip(terms, coefficients, strict=True):
        symbols = (2j * np.pi * wavenumbers) ** np.array(space_orders, int)[:, None]
        polynomials[:, time_order] += coefficient * symbols.prod(axis=0)
    return polynomials


def _roots(polynomials: np.ndarray) -> np.ndarray:
    """Return the roots of the polynomial in each row, as eigenvalues of its companion matrix."""
    order = polynomials.shape[1] - 1
    companion = np.tile(np.eye(order, k=-1, dtype=complex), (len(polynomials), 1, 1))
    companion[:, :, -1:] = (-polynomials[:, :-1] / polynomials[:, -1:])[..., None]
    return np.linalg.eigvals(companion)


def _format_term(term: Term, variable: str) -> str:
    """Write a derivative of a variable, such as ``d²φ/dt²`` or ``∂φ/∂x``."""
    if not any(term):
        return variable
    d = "d" if len(term) == 1 else "∂"
    denominator = "".join(
        _with_exponent(d + axis, order)
        for axis, order in zip(_AXIS_NAMES, term, strict=False)
        if order
    )
    return f"{_with_exponent(d, sum(term))}{variable}/{denominator}"


def _with_exponent(base: str, exponent: int) -> str:
    if exponent == 1:
        return base
    return base + str(exponent).translate(_SUPERSCRIPTS)
