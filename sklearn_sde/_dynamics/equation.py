"""The fit of a linear stochastic differential equation, and the choice of its terms."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy.linalg import solve_toeplitz

from .._data.observations import Observations
from .._data.record import Record
from .._gp.kernel import Kernel
from .._gp.posterior import GridPosterior
from .._gp.process import condition
from .._gp.spectrum import FEWEST, Report, SpectrumModel
from .._spectrum.iterate import floors
from .._spectrum.learn import Learner
from .._spectrum.noise import FIRST_SHARE, LEAST_SHARE, lowest, noise_prior, quantile
from .._spectrum.objective.optimize import Candidate, Rounds, Whittle
from .._spectrum.summary import as_density, lay_out
from .._utils import validation as check
from .._utils.fft import Grid
from .._utils.runtime import single_threaded_blas
from .operator import Basis, Equation, Operator, Term, per_unit, pure_terms, stable_form

HIGHEST_ORDER = 8  # beyond it, a spectrum spans more than double precision resolves
MAX_ORDER = 6  # that the evidence may choose for a series
BINS = 2048  # of a series' modes, evenly spaced; and as many again, evenly in log frequency
SAMPLE = 600  # modes on which the starts are tried
QUANTILES = np.array([0.25, 0.5, 0.8, 0.95])  # of the power, at which a start's terms balance
MAX_SIGNS, N_CLIMBED = 32, 4  # patterns of signs that are tried, and starts that are followed
RIVALRY = 3**2 / 2  # nats, or three standard errors
# Prior precisions of a parameter and of the log noise level, which leave both a finite error.
VAGUE = 1e-8, 0.01


class Modes:
    """The modes of a grid, which a long series has in bins. With `center`, 0 tells nothing."""

    def __init__(self, grid: Grid, periodic: Sequence[bool], center: bool) -> None:
        self.grid, self._periodic = grid, periodic
        axes = [grid.modes(axis) / n for axis, n in enumerate(grid.shape)]
        self.frequencies = np.array(np.meshgrid(*axes, indexing="ij")).reshape(grid.ndim, -1)
        self._counts = np.broadcast_to(grid.multiplicity, grid.half_shape).ravel().copy()
        self._counts[0] = VAGUE[0] if center else 1
        n = len(self._counts)
        self._starts = np.arange(n)
        if grid.ndim == 1 and n > 2 * BINS:
            edges = np.append(np.linspace(0, n - 1, BINS), np.geomspace(1, n - 1, BINS))
            self._starts = np.unique(edges.astype(int))
        self.bins = self.mean(self.frequencies)

    def basis(self, terms: Sequence[Term], frequencies: np.ndarray, forcing: int = 0) -> Basis:
        return Basis(terms, frequencies, self.grid, self._periodic, forcing)

    def tangent(self, posterior: GridPosterior) -> tuple[np.ndarray, np.ndarray]:
        """Return each bin's weight, and the ratio of its periodogram to the spectrum."""
        a, q = (self._sum(moment.ravel()) for moment in posterior.moments())
        return q, np.maximum(a / q, VAGUE[0])

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self._sum(values) / self._sum(np.ones(len(self._counts)))

    def symmetric(self, values: np.ndarray) -> np.ndarray:
        """Shape values at `frequencies` as a spectrum, which is equal at k and -k.

        Both occur on the edges of the kept half, and there a Nyquist mode has two signs.
        """
        spectrum = values.reshape(self.grid.half_shape).copy()
        if others := tuple(range(self.grid.ndim - 1)):
            edge = self.grid.multiplicity == 1
            mirrored = np.roll(np.flip(spectrum[..., edge], others), 1, others)
            spectrum[..., edge] = (spectrum[..., edge] + mirrored) / 2
        return spectrum

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values * self._counts, self._starts, axis=-1)


class Trial(NamedTuple):
    """Terms and the order of their forcing, and their fit."""

    terms: tuple[Term, ...]
    forcing: int
    fit: Candidate[Operator]


class Search:
    """Fits of operators to the moments of a `posterior` under the free spectrum."""

    def __init__(self, modes: Modes, posterior: GridPosterior, learn: bool) -> None:
        self._modes, self._learn, self._noise = modes, learn, posterior.noise
        weight, ratio = modes.tangent(posterior)
        total, prior = np.exp(modes.mean(np.log(posterior.kernel.spectrum.ravel()))), None
        if learn and posterior.data.width == posterior.data.gain == 1:
            self._noise = FIRST_SHARE * lowest(total, weight)
        elif learn:
            prior = noise_prior(posterior.noise, *posterior.noise_terms())
            self._noise = prior.median
        self._all = Whittle(modes.bins, weight, ratio * total, floors(posterior.data)[0], prior)
        self._price = np.log(max(weight.sum(), 3)) / 2  # of a term, by Schwarz's rule
        self._share = np.maximum(1 - self._noise / total, LEAST_SHARE)
        self._signal = total * self._share
        # Most modes of a large grid are alike, and a resonance has few. Half of the sample is
        # spread evenly, which holds the noise level.
        importance = np.sqrt(total) * self._share**2
        chance = SAMPLE * (importance / importance.sum() + 1 / len(total)) / 2
        self._kept = kept = np.random.default_rng(0).random(len(total)) < chance
        self._sample = replace(
            self._all,
            at=modes.bins[:, kept],
            weight=(weight / np.minimum(chance, 1))[kept],
            periodogram=total[kept],
        )

    def choose(self, forcing: int | None) -> Trial:
        """Return the terms that the evidence prefers, and the forcing unless it is given."""
        ndim = self._modes.grid.ndim
        if ndim > 1:
            trials = [self.fit(pure_terms([order] + [2] * (ndim - 1))) for order in (1, 2)]
            best = min(trials, key=self._cost)
            for term in [term for term in best.terms if any(term[1:])]:
                best = min(best, self._without(best, term), key=self._cost)
            return best
        trials = []
        first = (forcing or 0) + 1
        highest = max(min(int(self._all.weight.sum() // 10), MAX_ORDER), first)
        for order in range(first, highest + 1):
            # A sum of modes has a forcing two orders below its own, and a sum of decays one.
            choices = {0, max(order - 2, 0), order - 1} if forcing is None else {forcing}
            trials += [self.fit(pure_terms([order]), choice) for choice in choices]
            # A resonance takes two orders, so one that does not pay is no reason to stop.
            if order > len(min(trials, key=self._cost).terms):
                break
        return min(trials, key=self._cost)

    def fit(self, terms: Sequence[Term], forcing: int = 0) -> Trial:
        """Return the best of the fits from several starts."""
        # A forcing starts with damped zeros: where most of the power lies, and beyond nearly all.
        typical = quantile(self._modes.bins[0], QUANTILES[1::2], self._all.weight * self._signal)
        omegas = 2 * np.pi * np.maximum(typical, 1 / self._modes.grid.size) if forcing else [1.0]
        best = min((self._climb(terms, forcing, omega) for omega in omegas), key=_misfit)
        return self._refit(terms, forcing, best.shape, best.noise)

    def _climb(self, terms: Sequence[Term], forcing: int, omega: float) -> Candidate[Operator]:
        """Fit the sample, from a forcing whose zeros lie near the angular frequency `omega`."""
        sample, signal = self._whittle(terms, forcing, self._sample), self._signal[self._kept]
        weight, angular = sample.weight * self._share[self._kept] ** 2, 2 * np.pi * self._sample.at
        zeros = [1j - 1 / 4, -1j - 1 / 4] * (forcing // 2) + [-1] * (forcing % 2)
        driven = polynomial.polyfromroots(zeros).real
        undriven = signal / np.abs(polynomial.polyval(1j * angular[0] / omega, driven)) ** 2
        # The unit of a term is the coefficient with which it alone would make the spectrum.
        squares = np.prod(angular ** (2 * np.array(terms)[..., None]), axis=1)
        units = np.average(squares * undriven, axis=1, weights=weight) ** -0.5
        scales = np.append(units, omega ** -np.arange(1.0, forcing + 1))

        def levelled(coefficients: np.ndarray) -> Candidate[Operator]:
            parameters = np.append(coefficients / units, driven[1:] / driven[0])
            excess = Operator(parameters, scales).log_power(sample.at) - np.log(signal)
            parameters[: len(terms)] *= np.exp(np.average(excess, weights=weight) / 2)
            return sample.evaluate(Operator(parameters, scales), self._noise)

        starts = sorted(map(levelled, self._balanced(terms)), key=_misfit)[:N_CLIMBED]
        starts += map(levelled, self._from_autoregression(terms))
        return min((sample.fit(s.shape, s.noise, self._learn) for s in starts), key=_misfit)

    def least_std(self, trial: Trial, coefficients: np.ndarray) -> np.ndarray:
        """Return errors that reach the equations with fewer terms that fit about as well.

        A superfluous term follows chance bumps, where the curvature overstates its precision.
        """
        terms, least = sorted(trial.terms), np.zeros(len(coefficients))
        if self._modes.grid.ndim == 1:
            rivals = [self.fit(terms[:n]) for n in range(1, len(terms)) if any(terms[n - 1])]
        else:
            rivals = [self._without(trial, term) for term in terms if len(terms) > 2]
        for fewer, _, fit in rivals:
            if (loss := fit.misfit - trial.fit.misfit) < RIVALRY:
                theirs = dict(zip(fewer, stable_form(fewer, fit.shape.coefficients), strict=True))
                distance = np.abs(coefficients) - np.abs([theirs.get(t, 0) for t in trial.terms])
                least = np.maximum(least, np.abs(distance) / np.sqrt(max(2 * loss, 1)))
        return least

    def _without(self, trial: Trial, term: Term) -> Trial:
        kept, old = np.array([other != term for other in trial.terms]), trial.fit.shape
        operator = Operator(old.parameters[kept], old.units[kept])
        return self._refit([t for t in trial.terms if t != term], 0, operator, trial.fit.noise)

    def _refit(
        self, terms: Sequence[Term], forcing: int, operator: Operator, noise: float
    ) -> Trial:
        fit = self._whittle(terms, forcing, self._all).fit(operator, noise, self._learn)
        return Trial(tuple(terms), forcing, fit)

    def _cost(self, trial: Trial) -> float:
        return trial.fit.misfit + self._price * (len(trial.terms) + trial.forcing)

    def _whittle(self, terms: Sequence[Term], forcing: int, modes: Whittle) -> Whittle:
        return replace(modes, at=self._modes.basis(terms, modes.at, forcing))

    def _balanced(self, terms: Sequence[Term]) -> Iterator[np.ndarray]:
        """Yield coefficients, up to a factor, whose terms are alike where the power lies."""
        orders, power = np.array(terms), self._all.weight * self._signal
        typical = np.transpose([quantile(f, QUANTILES, power) for f in np.abs(self._modes.bins)])
        typical = 2 * np.pi * np.maximum(typical, 0.5 / np.array(self._modes.grid.shape))
        odd = orders.sum(axis=1) % 2 == 1
        # The spectrum keeps neither the sign of the real part nor that of the imaginary one, and a
        # damped series has a stable twin. The odd terms, which damp, start weak.
        options = [[1 / 4, -1 / 4] if is_odd else [1, -1] for is_odd in odd]
        is_damped = orders.shape[1] == 1 and odd.any()
        for i in range(len(terms)) if is_damped else (odd.argmax(), odd.argmin()):
            del options[i][1:]
        for omega, signs in product(typical, islice(product(*options), MAX_SIGNS)):
            yield signs / np.prod(omega**orders, axis=1)

    def _from_autoregression(self, terms: Sequence[Term]) -> Iterator[np.ndarray]:
        """Yield a series' coefficients with the poles of Yule and Walker's fit."""
        f, order = self._modes.bins[0], max(terms)[0]
        if self._modes.grid.ndim > 1 or len(f) <= order + 1:
            return
        power = np.gradient(f) * self._signal * self._share**2
        # Slow poles crowd together on a fine grid, so they are sought on a coarser one too.
        for step in {1, max(int(0.4 / max(quantile(f, 0.99, power), f[1])), 1)}:
            lags = step * np.arange(order + 1)[:, None]
            covariance = np.cos(2 * np.pi * lags * f) @ (power * (f * step <= 0.5))
            covariance[0] *= 1 + 1e-10
            poles = np.roots([1, *-solve_toeplitz(covariance[:-1], covariance[1:])]) + 1e-10
            # A negative pole has no counterpart in continuous time; a fast decay stands in.
            poles = np.where((poles.imag == 0) & (poles.real < 0), np.exp(-3), poles)
            monic = polynomial.polyfromroots(np.log(poles + 0j) / step).real
            yield monic[[term[0] for term in terms]]


def check_terms(terms: Any, forcing: Any) -> None:
    """Check all that does not depend on the data."""

    def is_order(value: Any, least: int = 0) -> bool:
        return check.is_integer(value) and least <= value <= HIGHEST_ORDER

    valid = check.is_option(terms, "auto") or is_order(terms, 1)
    if isinstance(terms, Iterable) and not isinstance(terms, str):
        listed = _listed(terms)
        valid = all(all(map(is_order, term)) for term in listed) and any(map(any, listed))
        valid = valid and len(set(listed)) == len(listed)
    expected = (
        f"'auto', an order from 1 to {HIGHEST_ORDER}, or a list of distinct tuples of such "
        "orders with at least one derivative, such as [(0,), (1,)]"
    )
    check.require(valid, "terms", terms, expected)
    valid = check.is_option(forcing, "auto") or is_order(forcing)
    check.require(valid, "forcing", forcing, "'auto' or an order, from 0 up")


@single_threaded_blas()
def learn_equation(
    learner: Learner, record: Record, terms: Any, forcing: Any, max_iter: int, tol: float
) -> tuple[SpectrumModel, Equation]:
    """Fit an equation, starting from the free spectrum that the `learner` finds."""
    ndim = len(learner.geometry(record).window)
    wanted, forcing = _resolve(terms, ndim), None if isinstance(forcing, str) else int(forcing)
    if forcing:
        check.require(
            ndim == 1, "forcing", forcing, "0 or 'auto' for a field; only a series has one"
        )
        order = max(wanted)[0] if wanted else MAX_ORDER
        expected = (
            f"below the equation's order, so at most {order - 1}, or the variance is infinite"
        )
        check.require(forcing < order, "forcing", forcing, expected)
    free = learner.learn(record)
    grid, spacing, learn = free.grid, free.geometry.spacing, learner.noise_variance is None
    _check_enough(free, len(wanted or pure_terms([1] * ndim)) + (forcing or 0))
    data = learner.observe(record).data.on(grid)
    white = replace(free, noise_variance=free.noise_variance / data.gain)
    kernel, floor = Kernel(grid, white.spectrum), floors(data)[0]
    modes = Modes(grid, free.geometry.periodic, learner.center)
    posterior = condition(data, kernel, learner.solver, learner.seed, noise=white.noise)
    search = Search(modes, posterior, learn)
    start = search.choose(forcing) if wanted is None else search.fit(wanted, forcing or 0)
    terms, forcing, n = start.terms, start.forcing, len(start.terms)
    basis, binned = (modes.basis(terms, f, forcing) for f in (modes.frequencies, modes.bins))

    def on_modes(operator: Operator, noise: float) -> Candidate[Operator]:
        total = modes.symmetric(np.exp(operator.log_power(basis))) + floor + noise
        return Candidate(operator, noise, total, 0.0)

    def step(now: Candidate[Operator], posterior: GridPosterior) -> tuple[Any, float]:
        weight, ratio = modes.tangent(posterior)
        prior = noise_prior(now.noise, *posterior.noise_terms()) if learn else None
        # The ratio to the spectrum is what counts, whatever binning did to that.
        total = np.exp(now.shape.log_power(binned)) + floor + now.noise
        whittle = Whittle(binned, weight, ratio * total, floor, prior)
        best = whittle.fit(now.shape, now.noise, learn, settled=tol / 4)
        gain = whittle.evaluate(now.shape, now.noise).misfit - best.misfit
        return on_modes(best.shape, best.noise), gain

    rounds = Rounds(tol, max_iter, learner.solver, learner.seed)
    fit, gains, posterior = rounds.run(data, on_modes(start.fit.shape, start.fit.noise), step)
    coefficients, units = stable_form(terms, fit.shape.coefficients[:n]), fit.shape.units
    driven = stable_form(pure_terms([forcing]), np.append(1, fit.shape.coefficients[n:]))
    operator = Operator(np.append(coefficients, driven[1:]) / units, units)
    raw = np.exp(operator.log_power(basis))
    power = modes.symmetric(raw) + floor
    slopes = np.array([modes.symmetric(row) for row in operator.jacobian(basis) * raw])
    covariance, solved = _covariance(data, learner, fit, slopes)
    std = np.maximum(
        (np.sqrt(covariance.diagonal()) * units)[:n], search.least_std(start, coefficients)
    )
    variance = np.einsum("i...,ij,j...->...", slopes, covariance, slopes)

    density = power * free.scale**2 * prod(spacing)
    tau, solved = lay_out(grid, np.log(density)), bool(solved and posterior.converged)
    report = Report(
        tau=tau,
        delta=np.zeros(tau.shape),
        log_psd_std=lay_out(grid, np.sqrt(np.maximum(variance, 0)) / power),
        line_frequencies=np.empty(0),
        sigma=0.0,
        mu=0.0,
        n_iter=len(gains),
        converged=solved and bool(gains[-1] < tol),
        solves_converged=solved,
    )
    model = replace(
        free,
        psd=as_density(grid, density),
        noise_variance=float(fit.noise * data.gain * free.scale**2)
        if learn
        else free.noise_variance,
        degrees_of_freedom=float(n + forcing + learn),
        report=report,
    )
    in_units = (
        per_unit(spacing, terms) / (free.scale * np.sqrt(prod(spacing))) * [coefficients, std]
    )
    by_term, std_by_term = (dict(zip(terms, row, strict=True)) for row in in_units.tolist())
    driven = driven / driven[0] * spacing[0] ** np.arange(forcing + 1)
    forcing_terms = pure_terms([forcing] * ndim)
    return model, Equation(
        by_term, std_by_term, dict(zip(forcing_terms, driven.tolist(), strict=True))
    )


def _covariance(
    data: Observations, learner: Learner, fit: Candidate[Operator], changes: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Return that of parameters which make these changes to the spectrum, whatever the noise.

    The mean of the observed and the expected curvature, ``d' C^-1 C_i C^-1 C_j C^-1 d / 2``,
    takes one solve for each change, and no trace. Also tell whether the solves converged.
    """
    kernel, converged = Kernel(data.grid, fit.total), []

    def solve(part: Observations, readings: np.ndarray) -> np.ndarray:
        size = np.sqrt(np.mean(readings**2) / data.gain) or 1.0
        posterior = condition(
            part.with_readings(readings / size), kernel, learner.solver, 0, noise=fit.noise
        )
        weights = size * posterior.weights
        converged.append(posterior.converged)
        return weights

    information = np.diag([VAGUE[0]] * len(changes) + [VAGUE[1]])
    for part in data.parts:
        weights = solve(part, part.readings)
        field = part.back_project(weights[None])
        by_noise = data.gain * fit.noise * (learner.noise_variance is None) * weights
        images = np.vstack([*(part.observe(data.grid.filter(field, c)) for c in changes), by_noise])
        products = images @ np.transpose([solve(part, image) for image in images])
        information += (products + products.T) / 4
    # The solves' errors may have left it slightly indefinite.
    scale = np.sqrt(np.abs(np.outer(information.diagonal(), information.diagonal())))
    values, vectors = np.linalg.eigh(information / scale)
    return ((vectors / np.maximum(values, 1e-12)) @ vectors.T / scale)[:-1, :-1], all(converged)


def _misfit(candidate: Candidate[Operator]) -> float:
    return candidate.misfit


def _resolve(terms: Any, ndim: int) -> tuple[Term, ...] | None:
    """Return the terms for a field of so many axes, or None to have them chosen."""
    if isinstance(terms, str):
        return None
    if check.is_integer(terms):
        return pure_terms([terms] * ndim)
    listed = _listed(terms)
    expected = f"tuples of {ndim} order(s), one for each axis of X that is longer than 1"
    check.require(all(len(term) == ndim for term in listed), "terms", terms, expected)
    return tuple(tuple(map(int, term)) for term in listed)


def _listed(terms: Iterable[Any]) -> list[tuple[Any, ...]]:
    return [tuple(term) if np.iterable(term) else (term,) for term in terms]


def _check_enough(free: SpectrumModel, n_terms: int) -> None:
    if free.n_observed < n_terms + FEWEST:
        raise ValueError(
            f"X has {free.n_observed} sample(s) that are not missing, but {n_terms} terms need "
            f"at least {n_terms + FEWEST}. Pass more data, or fewer terms."
        )
    if free.constant:
        raise ValueError(
            f"X is {free.mean} everywhere, which no stochastic equation describes. Pass data "
            "that vary."
        )
