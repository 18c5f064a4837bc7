"""The search for an equation's terms, and for starting values of its coefficients.

The likelihood has many local maxima, so many starts are tried. To make that cheap, all are fitted
by Whittle's likelihood to one periodogram, which is corrected for the gaps under the *free*
spectrum, the nonparametric fit. A *misfit* is a negative log likelihood, in nats.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy.linalg import solve_toeplitz

from .._gp.solvers.base import AnyGridSolver
from .._spectrum.iterate import power_floors
from .._spectrum.noise import (
    INITIAL_NOISE_FRACTION,
    MIN_SIGNAL_FRACTION,
    lowest_decile,
    noise_prior,
    weighted_quantile,
)
from .._spectrum.objective.whittle import Candidate, Whittle
from .modes import Modes
from .operator import Operator
from .solution import stable_form
from .terms import MAX_AUTO_ORDER, Term, pure_terms

MIN_OBSERVATIONS_PER_ORDER = 10  # limits the order that is chosen for a short series
N_SAMPLED_BINS = 600  # about so many bins are used to compare and optimise the starts
MAX_SIGN_PATTERNS = 32
N_OPTIMISED_STARTS = 4
# The frequencies at which a start's terms are equally large, as quantiles of the power.
BALANCE_QUANTILES = np.array([0.25, 0.5, 0.8, 0.95])
# The same for the initial zeros of M: where most of the power lies, and beyond nearly all of it.
FORCING_ZERO_QUANTILES = np.array([0.5, 0.95])
INITIAL_DAMPING = 1 / 4  # the size of a start's damping, relative to its other terms

# A start from an autoregression.
BANDWIDTH_QUANTILE = 0.99  # of the power, which defines the series' bandwidth
COARSE_BANDWIDTH = 0.4  # in cycles per step of the coarser autoregression, just below Nyquist
AUTOREGRESSION_JITTER = 1e-10  # keeps the Toeplitz matrix regular, and the poles off 0
FAST_DECAY_POLE = np.exp(-3)

# A simpler equation is plausible within this misfit, which corresponds to three standard errors.
MAX_PLAUSIBLE_MISFIT_INCREASE = 3**2 / 2


class Trial(NamedTuple):
    """One choice of terms, and its fit.

    Attributes
    ----------
    terms : tuple of Term
        The terms of L.
    forcing : int
        The order of M.
    fit : Candidate
        The fitted operator and noise level, and their misfit.
    """

    terms: tuple[Term, ...]
    forcing: int
    fit: Candidate[Operator]


class EquationSearch:
    """Fits equations to the periodogram of one posterior, and compares them.

    Parameters
    ----------
    modes : Modes
        The frequency bins.
    posterior : AnyGridSolver
        The solver that has conditioned the field on the data, under the nonparametric spectrum.
    learn_noise : bool
        Whether to fit the noise level too, rather than keep the solver's.
    """

    def __init__(self, modes: Modes, posterior: AnyGridSolver, learn_noise: bool) -> None:
        self._modes = modes
        self._learn_noise = learn_noise
        weight, ratio = modes.binned_periodogram(posterior)
        total = np.exp(modes.bin_means(np.log(posterior.kernel.spectrum.ravel())))

        prior = None
        observes_single_cells = posterior.data.width == posterior.data.gain == 1
        if not learn_noise:
            self._initial_noise = posterior.noise
        elif observes_single_cells:
            # Noise then looks just like a white field, so start below the spectrum's lowest level.
            self._initial_noise = INITIAL_NOISE_FRACTION * lowest_decile(total, weight)
        else:
            # The periodogram misses how noise differs from a white field. A prior supplies that.
            prior = noise_prior(posterior.noise, *posterior.noise_terms())
            self._initial_noise = prior.median

        floor = power_floors(posterior.data).initial
        self._all_bins = Whittle(modes.bin_frequencies, weight, ratio * total, floor, prior)
        # Schwarz's penalty, log(n) / 2, for the effective number n of observations.
        self._penalty_per_coefficient = np.log(max(weight.sum(), 3)) / 2
        # The signal is the nonparametric spectrum without the noise, in each bin.
        self._signal_fraction = np.maximum(1 - self._initial_noise / total, MIN_SIGNAL_FRACTION)
        self._signal = total * self._signal_fraction
        self._is_sampled, self._sampled_bins = self._sample_bins(total)

    def _sample_bins(self, total: np.ndarray) -> tuple[np.ndarray, Whittle]:
        """Draw an importance sample of the bins. Return its mask, and the likelihood on it.

        Half of the sample favours strong signal, since a resonance has few bins. The other half is
        uniform, which constrains the noise level. The smooth nonparametric spectrum `total` takes
        the place of the periodogram.
        """
        importance = np.sqrt(total) * self._signal_fraction**2
        probability = N_SAMPLED_BINS * (importance / importance.sum() + 1 / len(total)) / 2
        is_sampled = np.random.default_rng(0).random(len(total)) < probability
        likelihood = replace(
            self._all_bins,
            at=self._modes.bin_frequencies[:, is_sampled],
            weight=(self._all_bins.weight / np.minimum(probability, 1))[is_sampled],
            periodogram=total[is_sampled],
        )
        return is_sampled, likelihood

    def select_terms(self, forcing: int | None) -> Trial:
        """Choose the terms by Schwarz's criterion, and the order of the forcing if it is None."""
        if self._modes.grid.ndim > 1:
            return self._select_field_terms()
        return self._select_series_terms(forcing)

    def _select_field_terms(self) -> Trial:
        """Choose first or second order in time, and then drop unneeded derivatives in space."""
        space_orders = [2] * (self._modes.grid.ndim - 1)
        trials = [self.fit(pure_terms([time_order, *space_orders])) for time_order in (1, 2)]
        best = min(trials, key=self._criterion)
        space_terms = [term for term in best.terms if any(term[1:])]
        for term in space_terms:
            best = min(best, self._fit_without(best, term), key=self._criterion)
        return best

    def _select_series_terms(self, forcing: int | None) -> Trial:
        """Try rising orders, until two in a row do not improve the criterion."""
        min_order = 1 if forcing is None else forcing + 1
        supported_order = int(self._all_bins.weight.sum() // MIN_OBSERVATIONS_PER_ORDER)
        max_order = max(min(supported_order, MAX_AUTO_ORDER), min_order)
        trials = []
        for order in range(min_order, max_order + 1):
            # The forcing of a sum of oscillators is two orders below L, and of a sum of decays one.
            forcings = {0, max(order - 2, 0), order - 1} if forcing is None else {forcing}
            trials += [self.fit(pure_terms([order]), choice) for choice in forcings]
            best = min(trials, key=self._criterion)
            # A resonance takes two orders, so one order without improvement is no reason to stop.
            best_order = len(best.terms) - 1
            if order >= best_order + 2:
                break
        return best

    def _criterion(self, trial: Trial) -> float:
        """Return Schwarz's criterion in nats, which is half the BIC. Lower is better."""
        n_coefficients = len(trial.terms) + trial.forcing
        return trial.fit.misfit + self._penalty_per_coefficient * n_coefficients

    def fit(self, terms: Sequence[Term], forcing: int = 0) -> Trial:
        """Fit given terms: from several starts on the sampled bins, and the best on all bins.

        `forcing` is the order of M in ``L phi = M xi``. The starts are compared on a sample of the
        frequency bins, which is cheaper.
        """
        if forcing:
            power = self._all_bins.weight * self._signal
            bin_frequencies = self._modes.bin_frequencies[0]
            frequencies = weighted_quantile(bin_frequencies, FORCING_ZERO_QUANTILES, power)
            zero_omegas = 2 * np.pi * np.maximum(frequencies, 1 / self._modes.grid.size)
        else:
            zero_omegas = [1.0]  # M has no zeros, so the value has no effect
        fits = (self._fit_sampled_bins(terms, forcing, omega) for omega in zero_omegas)
        best = min(fits, key=_misfit)
        return self._fit_all_bins(terms, forcing, best.shape, best.noise)

    def _fit_sampled_bins(
        self, terms: Sequence[Term], forcing: int, zero_omega: float
    ) -> Candidate[Operator]:
        """Return the best fit to the sampled bins from several starts for L.

        M starts with damped zeros near the angular frequency `zero_omega`.
        """
        likelihood = self._likelihood_for(terms, forcing, self._sampled_bins)
        signal = self._signal[self._is_sampled]
        weight = likelihood.weight * self._signal_fraction[self._is_sampled] ** 2
        omega = 2 * np.pi * self._sampled_bins.at

        forcing_start = _initial_forcing(forcing)
        forcing_power = np.abs(polynomial.polyval(1j * omega[0] / zero_omega, forcing_start)) ** 2
        unforced_signal = signal / forcing_power  # what 1 / |L|**2 has to explain

        # The unit of a term of L is the coefficient with which it alone would give that spectrum.
        squared_symbols = np.prod(omega ** (2 * np.array(terms)[..., None]), axis=1)
        term_units = np.average(squared_symbols * unforced_signal, axis=1, weights=weight) ** -0.5
        units = np.append(term_units, zero_omega ** -np.arange(1.0, forcing + 1))

        def scaled_to_signal(coefficients: np.ndarray) -> Candidate[Operator]:
            """Scale L, so that the mean of the log spectrum matches that of the signal."""
            parameters = np.append(coefficients / term_units, forcing_start[1:] / forcing_start[0])
            log_excess = Operator(parameters, units).log_power(likelihood.at) - np.log(signal)
            parameters[: len(terms)] *= np.exp(np.average(log_excess, weights=weight) / 2)
            return likelihood.evaluate(Operator(parameters, units), self._initial_noise)

        balanced = sorted(map(scaled_to_signal, self._balanced_starts(terms)), key=_misfit)
        starts = balanced[:N_OPTIMISED_STARTS]
        starts.extend(map(scaled_to_signal, self._autoregressive_starts(terms)))
        fits = (likelihood.fit(start.shape, start.noise, self._learn_noise) for start in starts)
        return min(fits, key=_misfit)

    def _fit_all_bins(
        self, terms: Sequence[Term], forcing: int, operator: Operator, noise: float
    ) -> Trial:
        """Fit all bins, from one starting operator and noise level."""
        likelihood = self._likelihood_for(terms, forcing, self._all_bins)
        return Trial(tuple(terms), forcing, likelihood.fit(operator, noise, self._learn_noise))

    def _fit_without(self, trial: Trial, term: Term) -> Trial:
        """Drop one term from a field's equation, and refit the others from their present values."""
        is_kept = np.array([other != term for other in trial.terms])
        operator = trial.fit.shape
        start = Operator(operator.parameters[is_kept], operator.units[is_kept])
        terms = [other for other in trial.terms if other != term]
        return self._fit_all_bins(terms, 0, start, trial.fit.noise)

    def _likelihood_for(self, terms: Sequence[Term], forcing: int, bins: Whittle) -> Whittle:
        """Replace the frequencies of a likelihood with the `Basis` of an equation at them."""
        return replace(bins, at=self._modes.basis(terms, bins.at, forcing))

    def _balanced_starts(self, terms: Sequence[Term]) -> Iterator[np.ndarray]:
        """Yield coefficients of L, up to a factor, whose terms are alike in size at one frequency.

        Several frequencies at which the signal has power are combined with the patterns of signs.
        """
        orders = np.array(terms)
        power = self._all_bins.weight * self._signal
        per_axis = [
            weighted_quantile(frequencies, BALANCE_QUANTILES, power)
            for frequencies in np.abs(self._modes.bin_frequencies)
        ]
        half_mode = 0.5 / np.array(self._modes.grid.shape)
        omegas = 2 * np.pi * np.maximum(np.transpose(per_axis), half_mode)
        for omega, sizes in product(omegas, _signed_term_sizes(orders)):
            yield sizes / np.prod(omega**orders, axis=1)

    def _autoregressive_starts(self, terms: Sequence[Term]) -> Iterator[np.ndarray]:
        """Yield coefficients of L, up to a factor, with the poles of a Yule-Walker autoregression.

        A field gets none.
        """
        frequencies = self._modes.bin_frequencies[0]
        order = max(terms)[0]
        if self._modes.grid.ndim > 1 or len(frequencies) <= order + 1:
            return
        power = np.gradient(frequencies) * self._signal * self._signal_fraction**2
        # On a fine grid all slow poles lie close to 1, so they are sought at a coarser step too.
        bandwidth = max(weighted_quantile(frequencies, BANDWIDTH_QUANTILE, power), frequencies[1])
        coarse_step = max(int(COARSE_BANDWIDTH / bandwidth), 1)
        for step in {1, coarse_step}:
            lags = step * np.arange(order + 1)[:, None]
            power_below_nyquist = np.where(frequencies * step <= 0.5, power, 0)
            autocovariance = np.cos(2 * np.pi * lags * frequencies) @ power_below_nyquist
            autocovariance[0] *= 1 + AUTOREGRESSION_JITTER
            ar_coefficients = solve_toeplitz(autocovariance[:-1], autocovariance[1:])
            poles = np.roots([1, *-ar_coefficients]) + AUTOREGRESSION_JITTER
            # A negative pole has no counterpart in continuous time, so a fast decay replaces it.
            poles = np.where((poles.imag == 0) & (poles.real < 0), FAST_DECAY_POLE, poles)
            # A pole z of the autoregression corresponds to the root log(z) / step of L.
            monic = polynomial.polyfromroots(np.log(poles + 0j) / step).real
            yield monic[[term[0] for term in terms]]

    def min_std_errors(self, trial: Trial, coefficients: np.ndarray) -> np.ndarray:
        """Return lower bounds on the standard errors of L's `coefficients`, in stable form.

        A superfluous term fits random bumps in the periodogram, where the likelihood's curvature
        overstates its precision. So the errors must also cover each simpler equation that fits
        about as well: one that is worse by ``z**2 / 2`` nats must be within z standard errors.
        """
        bounds = np.zeros(len(coefficients))
        for simpler in self._simpler_trials(trial):
            misfit_increase = simpler.fit.misfit - trial.fit.misfit
            if misfit_increase < MAX_PLAUSIBLE_MISFIT_INCREASE:
                stable = stable_form(simpler.terms, simpler.fit.shape.coefficients)
                by_term = dict(zip(simpler.terms, stable, strict=True))
                alternative = [by_term.get(term, 0) for term in trial.terms]
                distance = np.abs(np.abs(coefficients) - np.abs(alternative))
                z_score = np.sqrt(max(2 * misfit_increase, 1))
                bounds = np.maximum(bounds, distance / z_score)
        return bounds

    def _simpler_trials(self, trial: Trial) -> list[Trial]:
        """Fit a series at each lower order, or a field without each one of its terms."""
        terms = sorted(trial.terms)
        if self._modes.grid.ndim == 1:
            truncations = [terms[:n] for n in range(1, len(terms))]
            return [self.fit(kept) for kept in truncations if any(kept[-1])]
        if len(terms) <= 2:
            return []
        return [self._fit_without(trial, term) for term in terms]


def _initial_forcing(order: int) -> np.ndarray:
    """Return a polynomial, lowest order first, with damped zeros near the angular frequency 1."""
    conjugate_pair = [1j - INITIAL_DAMPING, -1j - INITIAL_DAMPING]
    zeros = conjugate_pair * (order // 2)
    if order % 2:
        zeros.append(-1)
    return polynomial.polyfromroots(zeros).real


def _signed_term_sizes(orders: np.ndarray) -> Iterator[tuple[float, ...]]:
    """Return relative sizes of the terms, with each pattern of signs that is worth trying.

    `orders` has shape (n_terms, ndim). The terms of odd order damp, and start weak.
    """
    is_odd = orders.sum(axis=1) % 2 == 1
    sizes = [INITIAL_DAMPING if odd else 1 for odd in is_odd]
    if orders.shape[1] == 1 and is_odd.any():
        # A damped series has a stable equation with the same spectrum, whose signs are all alike.
        positive = set(range(len(orders)))
    else:
        # The spectrum depends on the sign of neither Re L nor Im L, so fix one term of each.
        positive = {int(is_odd.argmax()), int(is_odd.argmin())}
    options = [[size] if i in positive else [size, -size] for i, size in enumerate(sizes)]
    return islice(product(*options), MAX_SIGN_PATTERNS)


def _misfit(candidate: Candidate[Operator]) -> float:
    return candidate.misfit
