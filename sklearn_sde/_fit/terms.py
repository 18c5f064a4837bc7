"""The first fit of an operator, to a free spectrum, and the choice of its terms."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike
from scipy.linalg import solve_toeplitz

from .hamiltonian import NoisePrior
from .modes import Modes, Tangent
from .noise import lowest
from .operator import Operator, Term
from .whittle import Candidate, Whittle

MAX_ORDER = 6  # that the evidence may choose for a series
SAMPLE = 600  # modes on which the starts are tried
QUANTILES = (0.25, 0.5, 0.8, 0.95)  # of the power, at whose frequency a start's terms balance
MAX_SIGNS, N_CLIMBED = 16, 4  # patterns of signs that are tried, and starts that are followed
RIVALRY = 4.5  # nats, or three standard errors
WEAK_DAMPING = 0.3  # of a start's odd terms, over the even ones


class Trial(NamedTuple):
    """Terms, and their fit."""

    terms: tuple[Term, ...]
    fit: Candidate[Operator]


def pure_terms(orders: Sequence[int]) -> tuple[Term, ...]:
    """Return the constant, and the derivatives along each single axis up to its order."""
    unit = np.eye(len(orders), dtype=int)
    pure = [n * unit[axis] for axis, order in enumerate(orders) for n in range(1, order + 1)]
    return tuple(tuple(term.tolist()) for term in [0 * unit[0], *pure])


class Search:
    """Fits to the tangent at a free spectrum. A `noise` of None is learned."""

    def __init__(
        self,
        modes: Modes,
        tangent: Tangent,
        noise: float | None,
        floor: float,
        noise_prior: NoisePrior | None = None,
    ) -> None:
        self._modes, self._tangent, self._floor = modes, tangent, floor
        self._learn = noise is None
        self._noise = 0.7 * lowest(tangent.total, tangent.weight) if noise is None else noise
        self._noise_prior = noise_prior
        if noise_prior is not None:
            self._noise = noise_prior.median
        self._price = np.log(max(tangent.weight.sum(), 3)) / 2  # of a term, by Schwarz's rule
        # Most modes of a large grid are alike, and a resonance has few.
        importance = np.sqrt(tangent.total) * self._share(tangent) ** 2
        self._sample = tangent.thinned(SAMPLE, importance)

    def choose(self) -> Trial:
        """Return the terms that the evidence prefers."""
        ndim = self._modes.grid.ndim
        if ndim > 1:
            trials = [self.fit(pure_terms([order] + [2] * (ndim - 1))) for order in (1, 2)]
            return self._prune(min(trials, key=self._cost))
        trials = []
        for order in range(1, int(np.clip(self._tangent.weight.sum() // 10, 1, MAX_ORDER)) + 1):
            trials.append(self.fit(pure_terms([order])))
            # A resonance takes two orders, so one that does not pay is no reason to stop.
            if order - len(min(trials, key=self._cost).terms) >= 1:
                break
        return min(trials, key=self._cost)

    def fit(self, terms: Sequence[Term]) -> Trial:
        """Return the best of the fits from several starts."""
        sample, units = self._whittle(terms, self._sample), self._units(terms)
        share = self._share(self._sample)
        weight, target = self._sample.weight * share**2, np.log(self._sample.total * share)

        def levelled(coefficients: np.ndarray) -> Candidate[Operator]:
            excess = Operator(coefficients / units, units).log_power(sample.at) - target
            factor = np.exp(np.average(excess, weights=weight) / 2)
            return sample.evaluate(Operator(factor * coefficients / units, units), self._noise)

        starts = sorted(map(levelled, self._balanced(terms)), key=_misfit)[:N_CLIMBED]
        starts += map(levelled, self._from_autoregression(terms))
        best = min((sample.fit(s.shape, s.noise, self._learn) for s in starts), key=_misfit)
        return self._refit(terms, best.shape, best.noise)

    def rivals(self, trial: Trial) -> Iterator[tuple[Trial, float]]:
        """Yield fits with fewer terms that are nearly as good, and the nats that they lose."""
        if self._modes.grid.ndim == 1:
            ascending = sorted(trial.terms)
            subsets = (ascending[:n] for n in range(len(ascending) - 1, 0, -1))
            fits = (self.fit(terms) for terms in subsets if any(terms[-1]))
        else:
            fits = (self._without(trial, term) for term in trial.terms if len(trial.terms) > 2)
        for rival in fits:
            if (loss := rival.fit.misfit - trial.fit.misfit) < RIVALRY:
                yield rival, loss

    def _without(self, trial: Trial, term: Term) -> Trial:
        kept, old = np.array([other != term for other in trial.terms]), trial.fit.shape
        operator = Operator(old.parameters[kept], old.units[kept])
        return self._refit([t for t in trial.terms if t != term], operator, trial.fit.noise)

    def _refit(self, terms: Sequence[Term], operator: Operator, noise: float) -> Trial:
        whittle = self._whittle(terms, self._tangent)
        return Trial(tuple(terms), whittle.fit(operator, noise, self._learn))

    def _prune(self, trial: Trial) -> Trial:
        """Drop the terms in space that do not pay, one at a time."""
        for term in [term for term in trial.terms if any(term[1:])]:
            trial = min(trial, self._without(trial, term), key=self._cost)
        return trial

    def _cost(self, trial: Trial) -> float:
        return trial.fit.misfit + self._price * len(trial.terms)

    def _whittle(self, terms: Sequence[Term], tangent: Tangent) -> Whittle:
        basis = self._modes.basis(terms, tangent.frequencies)
        return Whittle(basis, tangent.weight, tangent.periodogram, self._floor, self._noise_prior)

    def _share(self, tangent: Tangent) -> np.ndarray:
        """Return about the share of each mode's power that is not noise."""
        return np.maximum(1 - self._noise / tangent.total, 0.05)

    def _units(self, terms: Sequence[Term]) -> np.ndarray:
        """Return the coefficient at which each term alone would about make the spectrum."""
        tangent, share = self._sample, self._share(self._sample)
        squares = np.prod((2 * np.pi * tangent.frequencies) ** (2 * np.array(terms)[..., None]), 1)
        weight = tangent.weight * share**2
        return np.average(squares * tangent.total * share, axis=1, weights=weight) ** -0.5

    def _balanced(self, terms: Sequence[Term]) -> Iterator[np.ndarray]:
        """Yield coefficients, up to a factor, whose terms are alike where the power lies."""
        tangent, orders = self._tangent, np.array(terms)
        power = tangent.weight * tangent.total * self._share(tangent)
        sizes = np.abs(tangent.frequencies)
        typical = np.transpose([_quantile(axis, QUANTILES, power) for axis in sizes])
        typical = 2 * np.pi * np.maximum(typical, 0.5 / np.array(self._modes.grid.shape))
        odd = orders.sum(axis=1) % 2 == 1
        # The spectrum keeps neither the sign of the real part nor that of the imaginary one.
        free = np.setdiff1d(np.arange(len(terms)), [odd.argmax(), odd.argmin()])
        signs = np.ones((1 if orders.shape[1] == 1 and odd.any() else MAX_SIGNS, len(terms)))
        signs[1:, free] = np.random.default_rng(0).choice([-1, 1], (len(signs) - 1, len(free)))
        if len(signs) >= 2 ** len(free):
            signs = signs[: 2 ** len(free)]
            signs[:, free] = list(product([1, -1], repeat=len(free)))
        for omega, sign in product(typical, signs):
            yield sign * np.where(odd, WEAK_DAMPING, 1) / np.prod(omega**orders, axis=1)

    def _from_autoregression(self, terms: Sequence[Term]) -> Iterator[np.ndarray]:
        """Yield a series' coefficients with the poles of Yule and Walker's fit."""
        tangent, order = self._tangent, max(terms)[0]
        if len(tangent.frequencies) > 1 or len(tangent.total) <= order + 1:
            return
        (f,) = tangent.frequencies
        power = np.gradient(f) * tangent.total * self._share(tangent) ** 3
        # Slow poles crowd together on a fine grid, so they are sought on a coarser one too.
        top = _quantile(f, 0.99, power)
        for step in {1, max(int(0.4 / max(top, f[1])), 1)}:
            lags = step * np.arange(order + 1)[:, None]
            covariance = np.cos(2 * np.pi * lags * f) @ (power * (f * step <= 0.5))
            covariance[0] *= 1 + 1e-10
            poles = np.roots([1, *-solve_toeplitz(covariance[:-1], covariance[1:])]) + 1e-9
            # A negative pole has no counterpart in continuous time; a fast decay stands in.
            poles = np.where((poles.imag == 0) & (poles.real < 0), 0.05, poles).astype(complex)
            monic = polynomial.polyfromroots(np.log(poles) / step).real
            yield monic[[term[0] for term in terms]]


def _misfit(candidate: Candidate[Operator]) -> float:
    return candidate.misfit


def _quantile(values: np.ndarray, q: ArrayLike, weights: np.ndarray) -> np.ndarray:
    """Return weighted quantiles, which NumPy has only from version 2."""
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return values[order[np.searchsorted(below / below[-1], q)]]
