"""An operator as an equation in time: its roots, its stable form and its impulse response."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial

from .operator import Term

PROBES = 64  # wavenumbers at which a field's stability is judged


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
    terms: Sequence[Term], coefficients: np.ndarray, wavenumbers: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Return the bounded response to a unit impulse, with shape (n_times, n_wavenumbers).

    It is the sum of the residues of ``exp(s t) / L(s)``. A growing root acts before t = 0.
    """
    in_time = _in_time(terms, coefficients, wavenumbers)
    roots = _roots(in_time)
    # Residues cannot take a double root; parting it changes them by as little.
    roots = roots * (1 + 1e-7 * np.arange(roots.shape[1]))
    gaps = roots[:, :, None] - roots[:, None, :] + np.eye(roots.shape[1])
    residues = 1 / (in_time[:, -1:] * gaps.prod(axis=2))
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
