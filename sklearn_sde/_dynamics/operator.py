"""A linear differential operator: its spectrum, its stable form and its impulse response."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np
from numpy.polynomial import polynomial
from scipy import fft

from .._gp.spectrum import Geometry
from .._utils.fft import Grid

Term = tuple[int, ...]  # the order of a derivative along each axis

# Aliases on each side that are summed, and Gauss nodes for the integral over the rest. With
# 1, 2 and more folded axes; the first is good to 0.1% for an equation of first order.
ALIASES = (2, 2), (1, 1), (1, 0)
CHUNK = 2**22  # numbers in one piece of a basis; a larger basis is not kept
PROBES = 64  # wavenumbers at which a field's stability is judged
LOUDEST = 100.0  # times all of the data's power, which no mode may exceed


class Basis:
    """The symbols of some terms at some frequencies, and at their aliases.

    `frequencies` has shape (ndim, n), in cycles per cell. The symbol of a term is real or
    imaginary as its total order is even or odd, and only that part is held. The derivatives of
    the `forcing`, from the first on, follow the terms.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        frequencies: np.ndarray,
        grid: Grid,
        periodic: Sequence[bool],
        forcing: int = 0,
    ) -> None:
        self._orders = np.array([*terms, *pure_terms([forcing])[1:]])
        self._frequencies = frequencies
        #: Whether a term adds to the real or the imaginary part of L, or to those of M.
        self.part = self._orders.sum(axis=1) % 2 + 2 * (np.arange(len(self._orders)) >= len(terms))
        self.n_parts = 4 if forcing else 2
        self.least = 1 / (LOUDEST * grid.size)
        self.size = frequencies.shape[1]
        # Along an axis without a derivative the cells are independent, with nothing between.
        folded = ~np.array(periodic) & self._orders.any(axis=0)
        rule = _alias_rule(*ALIASES[min(folded.sum(), len(ALIASES)) - 1])
        aliases = np.array(list(product(*(rule if f else [(0.0, 1.0)] for f in folded))))
        self._shifts, self.weights = aliases[..., 0].T, aliases[..., 1].prod(axis=1)
        self._step = max(CHUNK // (len(terms) * len(aliases)), 1)
        self._kept = [self._symbols(frequencies)] if self.size <= self._step else None

    def __iter__(self) -> Iterator[np.ndarray]:
        """Yield pieces of shape (n_terms, n_aliases, some of the frequencies)."""
        starts = range(0, self.size, self._step)
        pieces = (self._symbols(self._frequencies[:, i : i + self._step]) for i in starts)
        return iter(self._kept or pieces)

    def _symbols(self, frequencies: np.ndarray) -> np.ndarray:
        omega = 2 * np.pi * (frequencies[:, None] + self._shifts[..., None])
        symbols = np.empty((len(self._orders), *omega.shape[1:]))
        for symbol, orders in zip(symbols, self._orders, strict=True):
            symbol[:] = (-1) ** (orders.sum() // 2)
            for axis in np.repeat(np.arange(len(orders)), orders):
                symbol *= omega[axis]
        return symbols


@dataclass(frozen=True)
class Operator:
    """The coefficients ``parameters * units``; a step of 1 in a parameter is a large one."""

    parameters: np.ndarray
    units: np.ndarray

    @property
    def coefficients(self) -> np.ndarray:
        return self.parameters * self.units

    def log_power(self, at: Basis) -> np.ndarray:
        """Return the log of ``|M / L|**2``, summed over the aliases."""
        return np.log(np.concatenate([at.weights @ self._parts(at, piece)[0] for piece in at]))

    def jacobian(self, at: Basis) -> np.ndarray:
        """Return the derivative of `log_power` in each parameter, one in each row."""
        slopes = []
        for piece in at:
            power, below, parts = self._parts(at, piece)
            pulls = parts * (2 * at.weights[:, None] / below / (at.weights @ power))
            pulls[:2] *= -power
            pairs = zip(piece, at.part, strict=True)
            slopes.append([np.einsum("ak,ak->k", symbol, pulls[i]) for symbol, i in pairs])
        return np.concatenate(slopes, axis=1) * self.units[:, None]

    def _parts(self, at: Basis, piece: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return ``|M / L|**2``, ``|L|**2``, and the real and imaginary parts of L and M."""
        split = self.coefficients * (at.part == np.arange(at.n_parts)[:, None])
        parts = (split @ piece.reshape(len(piece), -1)).reshape(-1, *piece.shape[1:])
        parts[2:3] += 1
        below = parts[0] ** 2 + parts[1] ** 2 + at.least
        return (np.sum(parts[2:] ** 2, axis=0) if at.n_parts > 2 else 1) / below, below, parts


def _alias_rule(n_summed: int, n_nodes: int) -> list[tuple[float, float]]:
    """Return shifts in frequency and weights that sum a spectrum over all its aliases."""
    rule = [(float(m), 1.0) for m in range(-n_summed, n_summed + 1)]
    if n_nodes:
        # The tail is an integral, which is smooth in t = edge / shift.
        nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
        edge = n_summed + 0.5
        for t, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
            rule += [(sign * edge / t, weight * edge / t**2) for sign in (1, -1)]
    return rule


def pure_terms(orders: Sequence[int]) -> tuple[Term, ...]:
    """Return the constant, and the derivatives along each single axis up to its order."""
    unit = np.eye(len(orders), dtype=int)
    pure = [n * unit[axis] for axis, order in enumerate(orders) for n in range(1, order + 1)]
    return tuple(tuple(term.tolist()) for term in [0 * unit[0], *pure])


def stable_form(terms: Sequence[Term], coefficients: np.ndarray) -> np.ndarray:
    """Return the most stable operator with the same spectrum, its leading term positive."""
    orders = np.array(terms)
    leading = max(range(len(terms)), key=lambda i: (terms[i][0], -sum(terms[i])))
    if orders.shape[1] == 1 and len(terms) == orders.max() + 1:
        roots = polynomial.polyroots(coefficients[np.argsort(orders[:, 0])])
        monic = polynomial.polyfromroots(-np.abs(roots.real) + 1j * roots.imag).real
        return np.abs(coefficients[leading]) * monic[orders[:, 0]]
    # With only some of the terms, the roots can move only together: time and space reverse.
    choices = [coefficients, coefficients * (-1.0) ** orders.sum(axis=1)]
    wavenumbers = np.random.default_rng(0).uniform(-0.5, 0.5, (orders.shape[1] - 1, PROBES))
    growing = [np.sum(_roots(_in_time(terms, c, wavenumbers)).real > 0) for c in choices]
    best = choices[int(np.argmin(growing))]
    return best * np.copysign(1, best[leading])


def green(
    terms: Sequence[Term],
    coefficients: np.ndarray,
    forcing: np.ndarray,
    wavenumbers: np.ndarray,
    times: np.ndarray,
) -> np.ndarray:
    """Return the bounded response to a unit impulse, with shape (n_times, n_wavenumbers).

    It is the sum of the residues of ``exp(s t) M(s) / L(s)``. A growing root acts before t = 0.
    """
    in_time = _in_time(terms, coefficients, wavenumbers)
    roots = _roots(in_time)
    # Residues cannot take a double root; parting it changes them by as little.
    roots = roots * (1 + 1e-7 * np.arange(roots.shape[1]))
    gaps = roots[:, :, None] - roots[:, None, :] + np.eye(roots.shape[1])
    residues = polynomial.polyval(roots, forcing) / (in_time[:, -1:] * gaps.prod(axis=2))
    grows, t = roots.real > 0, times[:, None, None]
    acts = np.where(grows, t < 0, t >= 0)
    return np.sum(np.exp(roots * t * acts) * acts * np.where(grows, -residues, residues), axis=2)


def _in_time(
    terms: Sequence[Term], coefficients: np.ndarray, wavenumbers: np.ndarray
) -> np.ndarray:
    """Return, for each wavenumber, the polynomial in the time derivative, lowest order first."""
    result = np.zeros((wavenumbers.shape[1], max(term[0] for term in terms) + 1), complex)
    for (in_time, *in_space), coefficient in zip(terms, coefficients, strict=True):
        symbols = (2j * np.pi * wavenumbers) ** np.array(in_space, int)[:, None]
        result[:, in_time] += coefficient * symbols.prod(axis=0)
    return result


def _roots(polynomials: np.ndarray) -> np.ndarray:
    n, order = len(polynomials), polynomials.shape[1] - 1
    companion = np.tile(np.eye(order, k=-1, dtype=complex), (n, 1, 1))
    companion[:, :, -1:] = (-polynomials[:, :-1] / polynomials[:, -1:])[..., None]
    return np.linalg.eigvals(companion)


@dataclass(frozen=True)
class Equation:
    """``L phi = M xi``, with the coefficients of each term of L and M, and the std of L's."""

    coefficients: dict[Term, float]
    std: dict[Term, float]
    forcing: dict[Term, float]

    def __str__(self) -> str:
        text = ""
        for term in sorted(self.coefficients, key=lambda term: (-term[0], -sum(term))):
            value, std = self.coefficients[term], self.std[term]
            text += (
                f" {'-' if value < 0 else '+'} ({abs(value):.4g} ± {std:.2g}) {_name(term, 'φ')}"
            )
        driven = [f"{self.forcing[t]:.4g} {_name(t, 'ξ')} + " for t in self.forcing if any(t)]
        return f"{text.removeprefix(' +').strip()} = {''.join(driven[::-1])}ξ"

    def impulse_response(self, times: np.ndarray, geometry: Geometry) -> np.ndarray:
        """Return the response to a unit impulse at time 0, in the middle of any other axes."""
        terms, (step, *spacing) = list(self.coefficients), geometry.spacing
        order, shape = max(terms)[0], geometry.window[1:]
        if not order or (order, *[0] * len(shape)) not in terms:
            raise ValueError(
                "An impulse response needs the highest time derivative as a term of its own, "
                f"but terms={terms}. Add it, and fit again."
            )
        # Twice the room keeps the response from coming round an open axis at once.
        sizes = [n * (2 - wraps) for n, wraps in zip(shape, geometry.periodic[1:], strict=True)]
        axes = np.meshgrid(*map(fft.fftfreq, sizes), indexing="ij")
        wavenumbers = np.reshape(axes, (len(sizes), prod(sizes)))
        in_cells = np.array(list(self.coefficients.values())) / per_unit(geometry.spacing, terms)
        forcing = np.array(list(self.forcing.values())) / per_unit(geometry.spacing, self.forcing)
        response = green(terms, in_cells, forcing, wavenumbers, times.ravel() / step).reshape(
            -1, *sizes
        )
        for axis, n in enumerate(shape, start=1):
            response = fft.ifft(response, axis=axis).take(np.arange(n) - n // 2, axis)
        return response.real.reshape(times.shape + shape) / (step * prod(spacing))


def per_unit(spacing: tuple[float, ...], terms: Iterable[Term]) -> np.ndarray:
    """Return what each term's derivative per cell is, over that per unit of `spacing`."""
    return np.prod(np.power(spacing, list(terms)), axis=1)


def _name(term: Term, symbol: str) -> str:
    def raised(base: str, order: int) -> str:
        return base + ("" if order == 1 else str(order).translate(_SUPERSCRIPTS))

    d = "d" if len(term) == 1 else "∂"
    below = "".join(raised(d + axis, n) for axis, n in zip("txyzuv", term, strict=False) if n)
    return f"{raised(d, sum(term))}{symbol}/{below}" if below else symbol


_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
