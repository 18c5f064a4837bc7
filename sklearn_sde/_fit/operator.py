"""The spectrum of the field that a differential operator turns into white noise."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from .._numerics.fft import Grid

Term = tuple[int, ...]  # the order of a derivative along each axis

# Aliases on each side that are summed, and Gauss nodes for the integral over the rest. With
# 1, 2 and more folded axes; the first is good to 0.1% for an equation of first order.
ALIASES = (2, 2), (1, 1), (1, 0)
CHUNK = 2**22  # numbers in one piece of a basis; a larger basis is not kept
LOUDEST = 100.0  # times all of the data's power, which no mode may exceed


class Basis:
    """The symbols of some terms at some frequencies, and at their aliases.

    `frequencies` has shape (ndim, n), in cycles per cell. The symbol of a term is real or
    imaginary as its total order is even or odd, and only that part is held.
    """

    def __init__(
        self, terms: Sequence[Term], frequencies: np.ndarray, grid: Grid, periodic: Sequence[bool]
    ) -> None:
        self._orders = np.array(terms)
        self._frequencies = frequencies
        self.odd = self._orders.sum(axis=1) % 2 == 1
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
        """Return the log of ``1 / |L|**2``, summed over the aliases."""
        return np.log(np.concatenate([at.weights @ self._parts(at, piece)[0] for piece in at]))

    def jacobian(self, at: Basis) -> np.ndarray:
        """Return the derivative of `log_power` in each parameter, one in each row."""
        slopes = []
        for piece in at:
            power, parts = self._parts(at, piece)
            pulls = parts * (-2 * at.weights[:, None] * power**2 / (at.weights @ power))
            pairs = zip(piece, at.odd.astype(int), strict=True)
            slopes.append([np.einsum("ak,ak->k", symbol, pulls[i]) for symbol, i in pairs])
        return np.concatenate(slopes, axis=1) * self.units[:, None]

    def _parts(self, at: Basis, piece: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``1 / |L|**2``, and the real and imaginary part of L."""
        split = self.coefficients * np.array([~at.odd, at.odd])
        parts = (split @ piece.reshape(len(piece), -1)).reshape(2, *piece.shape[1:])
        return 1 / (parts[0] ** 2 + parts[1] ** 2 + at.least), parts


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
