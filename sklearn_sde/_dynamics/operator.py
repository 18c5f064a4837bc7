"""The spectrum ``|M / L|**2`` of an equation sampled on a grid, and its derivatives.

The *symbol* of a term is its Fourier multiplier, the product of ``(2 pi i f)**order`` over the
axes. Frequencies f are in cycles per cell. Sampling a continuous field adds to the spectrum at f
that at all of its *aliases*, f plus an integer.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from .._utils.fft import Grid
from .terms import Term, pure_terms

# For 1, 2 and more aliased axes: the aliases summed on each side, and the Gauss nodes for the
# integral over the others. The first rule is accurate to 0.1% for an equation of first order.
N_ALIASES_AND_NODES = ((2, 2), (1, 1), (1, 0))
MAX_CHUNK_ENTRIES = 2**22  # a larger basis is computed in chunks on each use, to bound its memory
MAX_MODE_POWER_RATIO = 100.0  # of one mode to all the data, which keeps 1 / |L|**2 finite


class Basis:
    """The symbols of the terms of L and M, at some frequencies and at their aliases.

    A symbol is real if the term's total order is even, and imaginary if it is odd. Only that
    nonzero part is stored. The derivatives of M follow the terms of L; M's constant is fixed at 1.

    Parameters
    ----------
    terms : sequence of Term
        The terms of L.
    frequencies : ndarray of shape (ndim, n_frequencies)
        In cycles per cell.
    grid : Grid
        The padded grid.
    periodic : sequence of bool
        Whether each axis wraps round. Such an axis has only the grid's modes, and no aliases.
    forcing : int, default=0
        The order of M.

    Attributes
    ----------
    component : ndarray of shape (n_coefficients,)
        What each term adds to: 0 for Re L, 1 for Im L, 2 for Re M and 3 for Im M.
    has_forcing : bool
        Whether M has any derivatives.
    alias_weights : ndarray of shape (n_aliases,)
        The weights that sum a spectrum over the aliases.
    min_denominator : float
        Added to ``|L|**2``.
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
        self.component = self._orders.sum(axis=1) % 2
        self.component[len(terms) :] += 2
        self.has_forcing = forcing > 0
        self.min_denominator = 1 / (MAX_MODE_POWER_RATIO * grid.size)

        # Along an axis without a derivative the cells are independent, so nothing is aliased.
        is_aliased = ~np.array(periodic) & self._orders.any(axis=0)
        self._shifts, self.alias_weights = _alias_product_rule(is_aliased)

        self._chunk_size = max(MAX_CHUNK_ENTRIES // (len(terms) * len(self.alias_weights)), 1)
        is_small = frequencies.shape[1] <= self._chunk_size
        self._cached_symbols = self._symbols(frequencies) if is_small else None

    def chunks(self) -> Iterator[np.ndarray]:
        """Yield the symbols, in arrays of shape (n_coefficients, n_aliases, chunk_size)."""
        if self._cached_symbols is not None:
            yield self._cached_symbols
            return
        for start in range(0, self._frequencies.shape[1], self._chunk_size):
            yield self._symbols(self._frequencies[:, start : start + self._chunk_size])

    def _symbols(self, frequencies: np.ndarray) -> np.ndarray:
        """Compute one chunk of symbols."""
        omega = 2 * np.pi * (frequencies[:, None] + self._shifts[..., None])
        symbols = np.empty((len(self._orders), *omega.shape[1:]))
        for symbol, orders in zip(symbols, self._orders, strict=True):
            symbol[:] = (-1) ** (orders.sum() // 2)  # the sign of i**order
            for axis in np.repeat(np.arange(len(orders)), orders):
                symbol *= omega[axis]
        return symbols


class _Transfer(NamedTuple):
    """The transfer function ``M / L`` on one chunk of a basis, before the sum over aliases.

    Attributes
    ----------
    power : ndarray of shape (n_aliases, chunk_size)
        ``|M / L|**2``.
    denominator : ndarray of shape (n_aliases, chunk_size)
        ``|L|**2``.
    components : ndarray of shape (2 or 4, n_aliases, chunk_size)
        Re L and Im L, followed by Re M and Im M if there is a forcing.
    """

    power: np.ndarray
    denominator: np.ndarray
    components: np.ndarray


@dataclass(frozen=True)
class Operator:
    """The coefficients of L and M in the order of a `Basis`, in the form that is optimised.

    Attributes
    ----------
    parameters : ndarray of shape (n_coefficients,)
        The coefficients divided by `units`.
    units : ndarray of shape (n_coefficients,)
        A typical size of each coefficient, so that the parameters are of order 1.
    """

    parameters: np.ndarray
    units: np.ndarray

    @property
    def coefficients(self) -> np.ndarray:
        return self.parameters * self.units

    def log_power(self, at: Basis) -> np.ndarray:
        """Return the log spectrum at each frequency: ``|M / L|**2`` summed over the aliases."""
        chunks = [at.alias_weights @ self._transfer(at, symbols).power for symbols in at.chunks()]
        return np.log(np.concatenate(chunks))

    def jacobian(self, at: Basis) -> np.ndarray:
        """Return the derivatives of `log_power`, with shape (n_parameters, n_frequencies)."""
        chunks = []
        for symbols in at.chunks():
            power, denominator, components = self._transfer(at, symbols)
            # The derivative of |M / L|**2 in a component c is 2 c / |L|**2 if c is part of M, and
            # -|M / L|**2 times that if it is part of L.
            spectrum = at.alias_weights @ power
            gradients = components * (2 * at.alias_weights[:, None] / denominator / spectrum)
            gradients[:2] *= -power
            rows = [
                np.einsum("ak,ak->k", symbol, gradients[component])
                for symbol, component in zip(symbols, at.component, strict=True)
            ]
            chunks.append(rows)
        return np.concatenate(chunks, axis=1) * self.units[:, None]

    def _transfer(self, basis: Basis, symbols: np.ndarray) -> _Transfer:
        """Evaluate L and M on one chunk of symbols."""
        n_components = 4 if basis.has_forcing else 2
        selection = basis.component == np.arange(n_components)[:, None]
        components = (self.coefficients * selection) @ symbols.reshape(len(symbols), -1)
        components = components.reshape(-1, *symbols.shape[1:])
        denominator = components[0] ** 2 + components[1] ** 2 + basis.min_denominator
        if not basis.has_forcing:
            return _Transfer(1 / denominator, denominator, components)
        components[2] += 1  # the constant term of M
        numerator = np.sum(components[2:] ** 2, axis=0)
        return _Transfer(numerator / denominator, denominator, components)


def _alias_product_rule(is_aliased: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Combine `_alias_rule` over the marked axes.

    Return the frequency shifts, of shape (ndim, n_aliases), and their weights, (n_aliases,).
    """
    n_summed, n_nodes = N_ALIASES_AND_NODES[min(is_aliased.sum(), len(N_ALIASES_AND_NODES)) - 1]
    rule = _alias_rule(n_summed, n_nodes)
    no_aliases = [(0.0, 1.0)]
    rules = [rule if aliased else no_aliases for aliased in is_aliased]
    combinations = np.array(list(product(*rules)))  # (n_aliases, ndim, 2)
    return combinations[..., 0].T, combinations[..., 1].prod(axis=1)


def _alias_rule(n_summed: int, n_nodes: int) -> list[tuple[float, float]]:
    """Return pairs (frequency shift, weight) that sum a spectrum over its aliases along one axis.

    The nearest `n_summed` aliases on each side are summed exactly. Each tail beyond them is
    approximated as an integral, by Gauss-Legendre quadrature on `n_nodes` nodes.
    """
    rule = [(float(shift), 1.0) for shift in range(-n_summed, n_summed + 1)]
    if n_nodes:
        # The substitution t = edge / shift maps a tail to (0, 1], where the integrand is smooth.
        nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
        edge = n_summed + 0.5
        for t, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
            rule += [(sign * edge / t, weight * edge / t**2) for sign in (1, -1)]
    return rule
