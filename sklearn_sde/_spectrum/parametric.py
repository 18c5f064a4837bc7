"""Baselines: spectra with a few parameters, which can become the prior mean of a series' tau.

The smoothness prior is too stiff for broad peaks at high frequency. So ARMA spectra, and power laws
with bumps, are fitted to the continuum by Whittle's likelihood, and Schwarz's criterion chooses
among them: the misfit plus ``log(n) / 2`` nats for each parameter, with n observations. The winner
replaces the random walk as the prior mean, and tau then models only the deviations from it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.linalg import solve_toeplitz
from scipy.special import expit

from .._utils.fft import neighbourhood_maximum, power
from .noise import INITIAL_NOISE_FRACTION, Alternatives, lowest_decile
from .objective.hamiltonian import (
    MIN_POSITIVE,
    Hamiltonian,
    NoisePrior,
    Spectrum,
    WeightedPeriodogram,
    theta_from_tau,
)
from .objective.knots import MAX_POLYNOMIAL_ORDER, Frequencies, Knots
from .objective.laplace import complexity
from .objective.prior import Prior
from .objective.whittle import Candidate, Whittle

MIN_VALUES_FOR_BASELINE = 100  # fewer cannot overrule the random walk, whose linear fill is safe
MAX_LINES_WITH_BASELINE = 4  # with more, the knots near the lines already shape the continuum
MIN_VALUES_PER_PARAMETER = 16
LINE_EXCLUSION_RADIUS = 4  # modes on either side of a line, to which a baseline is not fitted
BASELINE_NOISE_PRECISION = 10.0  # of the prior that keeps log noise near the baseline's estimate
MIN_MARGIN_FOR_BASELINE_ALONE = 2.0  # nats by which it must win for the deviations to be dropped
AKAIKE_PENALTY = 1.0  # nats for each parameter

# ARMA spectra. Pure autoregressions of every order are tried, and these (n_poles, n_zeros).
MAX_ZEROS = 4
MIXED_ORDERS = [(n_poles, n_zeros) for n_poles in (0, 1, 2, 4) for n_zeros in (1, 2, MAX_ZEROS)]
ZEROS_PENALTY = 2.0  # nats; zeros can mimic white noise, which real data have more often
# With noise the starting values are inexact, and too many parameters seem worthwhile. So the orders
# that win under these multiples of the penalty are all refined.
PENALTY_FACTORS_WITH_NOISE = (1, 8, 64)
RELATIVE_JITTER = 1e-12  # on the diagonal of normal equations, against rounding error

# Bumps on a power law.
MIN_LOG_BUMP_WIDTH = -24  # keeps the width from underflowing
BUMP_WINDOWS = 2 ** np.arange(2, 9)  # widths, in nodes, of the windows that are searched for one

# Starting values.
MIN_START_SIGNAL_FRACTION = 0.1  # of the total spectrum, however high the noise level
WEIGHT_SMOOTHING_NODES = 24  # over which the probes' scatter in the weights is averaged


@dataclass(frozen=True)
class Arma:
    """The spectrum ``exp(level) |M(z) / A(z)|**2``, with resonances and troughs at any frequency.

    Attributes
    ----------
    parameters : ndarray
        The level, then the coefficients of the polynomials A and M, without their leading 1.
    n_poles : int
        The order of A, the autoregressive part.
    """

    parameters: np.ndarray
    n_poles: int

    @property
    def n_zeros(self) -> int:
        """The order of M, the moving average."""
        return len(self.parameters) - 1 - self.n_poles

    def log_power(self, at: Frequencies) -> np.ndarray:
        """Return the log spectrum, of shape (n_frequencies,)."""
        ar, ma = self._polynomials(at)
        return self.parameters[0] + np.log(power(ma / ar))

    def jacobian(self, at: Frequencies) -> np.ndarray:
        """Return the derivatives of `log_power`, of shape (n_parameters, n_frequencies)."""
        ar, ma = self._polynomials(at)
        by_ar = at.waves[: self.n_poles] * (-2 / ar)
        by_ma = at.waves[: self.n_zeros] * (2 / ma)
        return np.vstack([np.ones(len(at.f)), by_ar.real, by_ma.real])

    def penalty(self, per_parameter: float) -> float:
        """Return the complexity penalty in nats. The level is free."""
        penalty = per_parameter * (self.n_poles + self.n_zeros)
        return penalty + ZEROS_PENALTY if self.n_zeros > 0 else penalty

    def _polynomials(self, at: Frequencies) -> list[np.ndarray]:
        """Return A(z) and M(z) at each frequency."""
        coefficients = self.parameters[1 : 1 + self.n_poles], self.parameters[1 + self.n_poles :]
        # The imaginary part keeps a root on the unit circle from causing a division by zero.
        return [c @ at.waves[: len(c)] + (1 + 1e-30j) for c in coefficients]


@dataclass(frozen=True)
class PowerLaw:
    """Matérn's spectrum ``exp(level) (f**2 + knee**2)**exponent``, with Gaussian bumps.

    Each bump multiplies it by ``1 + height exp(-z**2 / 2)``, where ``z = (f - centre) / width``.

    Attributes
    ----------
    parameters : ndarray of shape (3 + 3 * n_bumps,)
        The level, the exponent and the log knee. Then the log height, the centre and the log width
        of each bump.
    """

    parameters: np.ndarray

    def log_power(self, at: Frequencies) -> np.ndarray:
        """Return the log spectrum, of shape (n_frequencies,)."""
        level, exponent, log_knee = self.parameters[:3]
        log_law = level + exponent * np.logaddexp(2 * np.log(at.f), 2 * log_knee)
        log_bumps, _, _ = self._bumps(at)
        return log_law + np.logaddexp(0, log_bumps).sum(axis=0)

    def jacobian(self, at: Frequencies) -> np.ndarray:
        """Return the derivatives of `log_power`, of shape (n_parameters, n_frequencies)."""
        _, exponent, log_knee = self.parameters[:3]
        by_exponent = np.logaddexp(2 * np.log(at.f), 2 * log_knee)
        by_knee = 2 * exponent * np.exp(2 * log_knee - by_exponent)
        log_bumps, z, widths = self._bumps(at)
        by_height = expit(log_bumps)
        by_centre = by_height * z / widths
        by_width = by_height * z**2
        by_bumps = np.hstack([by_height, by_centre, by_width]).reshape(-1, len(at.f))
        return np.vstack([np.ones(len(at.f)), by_exponent, by_knee, by_bumps])

    def penalty(self, per_parameter: float) -> float:
        """Return the complexity penalty in nats.

        The level is free, and the knee counts half, since it is seldom well determined.
        """
        return per_parameter * (len(self.parameters) - 1.5)

    def _bumps(self, at: Frequencies) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return ``log(height) - z**2 / 2``, z and the width, each with a row for each bump."""
        log_heights = self.parameters[3::3, None]
        centres = self.parameters[4::3, None]
        widths = np.exp(self.parameters[5::3, None].clip(MIN_LOG_BUMP_WIDTH, 0))
        z = (at.f - centres) / widths
        return log_heights - z**2 / 2, z, widths


BaselineFit = Candidate[Arma | PowerLaw]


class Proposal(NamedTuple):
    """A spectrum that starts from a baseline, and the runners-up of that choice."""

    spectrum: Spectrum
    alternatives: Alternatives


def propose_baseline(
    spectrum: Spectrum,
    periodogram: WeightedPeriodogram,
    noise: float | None,
    noise_information: float,
) -> Proposal | None:
    """Return the best parametric spectrum with the lines on top, or None if the data suit none.

    Parameters
    ----------
    spectrum : Spectrum
        The nonparametric fit to the periodogram.
    periodogram : WeightedPeriodogram
        That of the current outer iteration.
    noise : float or None
        The known noise level, or None to learn it.
    noise_information : float
        The Fisher information that separates noise from a white field; see the module `noise`.
    """
    knots = spectrum.knots
    sampling = knots.sampling
    if knots.grid.ndim > 1 or sampling.n_values < MIN_VALUES_FOR_BASELINE or sampling.n_aliases > 1:
        return None
    hamiltonian = periodogram.hamiltonian(spectrum)
    use_noise_prior = noise_information > 0
    fitter = _ContinuumFitter(spectrum, hamiltonian, knots.lines, use_noise_prior)
    noise_free_arma = fitter.fit_arma(noise=0.0, learn_noise=False)

    lines = _sharp_lines(knots, hamiltonian, noise_free_arma.total)
    if len(lines) > MAX_LINES_WITH_BASELINE:
        return None
    prior = spectrum.prior
    if len(lines) < len(knots.lines):
        prior = Prior(Knots(knots.grid, lines, sampling=sampling), prior.derivative)
        fitter = _ContinuumFitter(spectrum, hamiltonian, lines, use_noise_prior)
        noise_free_arma = fitter.fit_arma(noise=0.0, learn_noise=False)

    learn_noise = noise is None
    start_noise = fitter.initial_noise if noise is None else noise
    arma = noise_free_arma if start_noise == 0 else fitter.fit_arma(start_noise, learn_noise)
    fits: list[BaselineFit] = [arma, fitter.fit_power_law(start_noise, learn_noise)]
    best = min(fits, key=fitter.criterion)
    alternatives = Alternatives()
    # If the data have any information on the noise level, the outer loop determines it instead.
    if learn_noise and noise_information == 0:
        noise_free: list[BaselineFit] = [noise_free_arma, fitter.fit_power_law(0.0, False)]
        fits += noise_free
        resolved = _resolved_fraction_of_tail(knots, hamiltonian, noise_free_arma.total)
        best, alternatives = _decide_on_noise(fitter, best, noise_free, resolved)
    if len(best.shape.parameters) == 1:  # a white continuum is noise, and needs no baseline
        return None

    # The uncertainty is widened to cover the shape that Akaike's milder criterion would choose.
    akaike = min(fits, key=lambda fit: fit.misfit + fit.shape.penalty(AKAIKE_PENALTY))
    log_ratio = knots.interpolate_to_modes(np.log(akaike.total / best.total))
    start = _start_from_baseline(spectrum, prior, best, learn_noise)
    return Proposal(start, alternatives._replace(log_ratio=log_ratio))


def baseline_alone(spectrum: Spectrum, hamiltonian: Hamiltonian) -> Spectrum | None:
    """Return the parametric prior mean by itself, refitted, if the evidence clearly prefers that.

    Return None if the spectrum's deviations from that baseline are worth their complexity.
    """
    knots = spectrum.knots
    baseline = spectrum.prior.baseline
    if not isinstance(baseline, Arma | PowerLaw) or len(knots.lines):
        return None
    whittle = _ContinuumFitter(spectrum, hamiltonian, knots.lines, use_noise_prior=True).whittle
    alone = whittle.fit(baseline, spectrum.noise, learn=spectrum.noise_prior is not None)
    # Both models have a free level, which `complexity` charges at about twice Schwarz's penalty.
    deviations_penalty = complexity(hamiltonian, spectrum) - np.log(knots.sampling.n_values)
    with_deviations = whittle.misfit(spectrum.on_nodes.total) + deviations_penalty
    if alone.misfit + MIN_MARGIN_FOR_BASELINE_ALONE > with_deviations:
        return None
    prior = spectrum.prior.with_baseline(alone.shape)
    return replace(spectrum, prior=prior, theta=theta_from_tau(prior.mean), noise=alone.noise)


def _sharp_lines(knots: Knots, hamiltonian: Hamiltonian, continuum: np.ndarray) -> np.ndarray:
    """Return the lines that stand significantly above an ARMA `continuum` at their two edges.

    The others are broad peaks that were mistaken for lines, and are left to the baseline.
    """
    nodes = knots.nodes[0]
    n_values = knots.sampling.n_values
    # The fit continues a line through gaps and padding, which makes it higher than in the data.
    observed_fraction = min(n_values / knots.grid.size, 1)
    peak_power = neighbourhood_maximum(hamiltonian.periodogram) * observed_fraction
    edges = np.add.outer([-LINE_EXCLUSION_RADIUS, LINE_EXCLUSION_RADIUS], knots.lines)
    edge_power = np.interp(edges, nodes, continuum).mean(axis=0)
    ratios = np.interp(knots.lines, nodes, peak_power) / edge_power
    # The largest of n exponential variables is about log(n).
    return knots.lines[ratios > np.log(n_values) + 1]


def _resolved_fraction_of_tail(knots: Knots, hamiltonian: Hamiltonian, total: np.ndarray) -> float:
    """Return how much the data say about the lowest tenth of a spectrum, from 0 to 1.

    It is the effective number of observations per mode there, over the average of all modes.
    """
    is_low = total <= lowest_decile(total, knots.node_counts)
    resolved = hamiltonian.weight[is_low].sum() / knots.node_counts[is_low].sum()
    observed_fraction = knots.sampling.n_values / knots.grid.size
    return min(resolved / observed_fraction, 1)


def _decide_on_noise(
    fitter: "_ContinuumFitter", noisy: BaselineFit, noise_free: list[BaselineFit], resolved: float
) -> tuple[BaselineFit, Alternatives]:
    """Choose a fit with noise or one without. Return it, with the other's noise as alternative.

    `resolved` says, from 0 to 1, how well the spectrum's tail is observed. Where gaps hide it, the
    periodogram mostly repeats the previous spectrum. The information then falls with the square
    of `resolved`, and the penalty for the noise level rises accordingly.
    """
    clean = min(noise_free, key=fitter.criterion)
    noise_penalty = fitter.penalty_per_parameter / resolved**2
    margin = fitter.criterion(clean) - fitter.criterion(noisy) - noise_penalty
    if margin > 0:
        return noisy, Alternatives.from_margin(0.0, margin)
    # Data that find little noise may still allow for much more.
    plausible_noise = float(np.hypot(noisy.noise, fitter.noise_std(noisy)))
    return clean, Alternatives.from_margin(noisy.noise, margin, plausible_noise)


def _start_from_baseline(
    spectrum: Spectrum, prior: Prior, fit: BaselineFit, learn_noise: bool
) -> Spectrum:
    """Make a parametric `fit` the mean of `prior`, and return a spectrum that starts at it.

    Near the lines, the start keeps the peaks of `spectrum`.
    """
    knots = prior.knots
    previous_log_power = spectrum.on_knots_of(prior).log_power
    prior = prior.with_baseline(fit.shape)
    on_line = knots.distance_to_lines(knots.positive, knots.lines) <= LINE_EXCLUSION_RADIUS
    tau = np.where(on_line, np.maximum(prior.mean, previous_log_power), prior.mean)
    noise_prior = None
    if learn_noise and fit.noise != 0:
        noise_prior = NoisePrior(fit.noise, BASELINE_NOISE_PRECISION)
    return replace(
        spectrum, prior=prior, theta=theta_from_tau(tau), noise=fit.noise, noise_prior=noise_prior
    )


class _ContinuumFitter:
    """Fits parametric spectra to the continuum: the frequencies above 0 and away from `lines`.

    Linear least squares give each fit a start, which Fisher scoring then refines. With
    `use_noise_prior`, the fits include the spectrum's prior on the noise level.

    Attributes
    ----------
    whittle : Whittle
        The likelihood of the continuum.
    penalty_per_parameter : float
        Schwarz's penalty, in nats.
    initial_noise : float
        The level from which an unknown noise level starts.
    """

    def __init__(
        self, spectrum: Spectrum, hamiltonian: Hamiltonian, lines: np.ndarray, use_noise_prior: bool
    ) -> None:
        knots = spectrum.knots
        k = knots.nodes[0]
        n_values = knots.sampling.n_values
        in_continuum = (knots.distance_to_lines(k, lines) > LINE_EXCLUSION_RADIUS) & (k > 0)
        if not in_continuum.any():
            in_continuum[:] = True
        weight = np.where(in_continuum, hamiltonian.weight, 0.0)
        periodogram = hamiltonian.periodogram + spectrum.floor
        noise_prior = spectrum.noise_prior if use_noise_prior else None
        self.whittle = Whittle(knots.frequencies, weight, periodogram, spectrum.floor, noise_prior)
        self.penalty_per_parameter = np.log(n_values) / 2
        self._max_order = int(min(n_values // MIN_VALUES_PER_PARAMETER, MAX_POLYNOMIAL_ORDER))

        # The nonparametric fit, interpolated across the lines.
        self._smooth = np.interp(k, k[in_continuum], spectrum.on_nodes.total[in_continuum])
        self.initial_noise = INITIAL_NOISE_FRACTION * lowest_decile(self._smooth, weight)

        # A node is a frequency bin, and its weight the effective number of observations in it.
        # Random probes make that weight noisy, and the periodogram was divided by it.
        # Dividing by a smoothed weight instead removes that noise.
        counts = knots.node_counts
        weight_per_mode = hamiltonian.weight / counts
        smooth_weight = ndimage.uniform_filter1d(weight_per_mode, WEIGHT_SMOOTHING_NODES)
        denoised = periodogram * weight_per_mode / smooth_weight.clip(MIN_POSITIVE)
        continuum = np.where(in_continuum, denoised, self._smooth) + spectrum.floor
        # Each node's contribution to the variance. Its Fourier transform is the autocovariance.
        self._node_variance = continuum * counts / counts.sum()

    def criterion(self, fit: BaselineFit) -> float:
        """Return Schwarz's criterion in nats. Lower is better."""
        return fit.misfit + fit.shape.penalty(self.penalty_per_parameter)

    def noise_std(self, fit: BaselineFit) -> float:
        """Return the standard error of a fit's noise level, given that its shape is unknown too."""
        whittle = self.whittle
        root_weight = np.sqrt(whittle.weight / 2) / fit.total
        by_shape = fit.shape.jacobian(whittle.at) * (fit.total - fit.noise) * root_weight
        # The information is that part of the noise's effect which no change of shape can imitate.
        imitation = np.linalg.lstsq(by_shape.T, root_weight, rcond=None)[0] @ by_shape
        std = 1 / (np.linalg.norm(root_weight - imitation) + MIN_POSITIVE)
        return float(min(std, self.initial_noise))

    def fit_power_law(self, noise: float, learn_noise: bool) -> Candidate[PowerLaw]:
        """Fit a power law, and add bumps for as long as they improve the criterion."""
        f = self.whittle.at.f
        signal_fraction = self._signal_fraction(noise)
        knee = 4 * f[1]  # with a fixed, low knee, the other two parameters enter linearly
        exponent, level = np.polyfit(
            np.log(f**2 + knee**2),
            np.log(self._smooth * signal_fraction),
            deg=1,
            w=np.sqrt(self.whittle.weight) * signal_fraction,
        )
        start = PowerLaw(np.array([level, exponent, np.log(knee)]))
        best = self.whittle.fit(start, noise, learn_noise)
        while len(best.shape.parameters) < self._max_order:
            trial = self.whittle.fit(self._with_bump(best), best.noise, learn_noise)
            if self.criterion(trial) >= self.criterion(best):
                break
            best = trial
        return best

    def fit_arma(self, noise: float, learn_noise: bool) -> Candidate[Arma]:
        """Rank all orders by their starting values, refine the most promising, return the best."""
        whittle = self.whittle
        waves = whittle.at.waves
        node_variance = self._node_variance * self._signal_fraction(noise) ** 2
        orders = [(n_poles, 0) for n_poles in range(self._max_order + 1)] + MIXED_ORDERS
        ar, ma = self._hannan_rissanen(node_variance, orders)
        shapes = power(1 + ma @ waves[:MAX_ZEROS]) / power(1 + ar @ waves[: self._max_order])
        levels = (1 / shapes) @ node_variance  # the variance of each model's innovations
        misfits = whittle.misfit(levels[:, None] * shapes + noise + whittle.floor)

        factors = (1,) if noise == 0 else PENALTY_FACTORS_WITH_NOISE
        penalties = self.penalty_per_parameter * np.outer(factors, np.sum(orders, axis=1))
        fits = []
        for i in np.unique(np.argmin(misfits + penalties, axis=1)):
            n_poles, n_zeros = orders[i]
            start = Arma(np.r_[np.log(levels[i]), ar[i, :n_poles], ma[i, :n_zeros]], n_poles)
            fits.append(whittle.fit(start, noise, learn_noise))
        return min(fits, key=self.criterion)

    def _with_bump(self, fit: Candidate[PowerLaw]) -> PowerLaw:
        """Add a bump over the range of frequencies in which that raises the likelihood most."""
        weight = self.whittle.weight
        f = self.whittle.at.f
        cumulative = np.cumsum([weight, weight * self.whittle.periodogram / fit.total], axis=1)
        # One row for each width of window, and one column for each start.
        starts = np.arange(len(f))
        ends = np.minimum(starts + BUMP_WINDOWS[:, None], len(f) - 1)
        counts, ratio_sums = cumulative[:, ends] - cumulative[:, None, starts] + MIN_POSITIVE
        ratios = np.maximum(ratio_sums / counts, 1)
        # Up to a factor, the log likelihood gained by raising each window by its mean ratio.
        gains = counts * (ratios - 1 - np.log(ratios))
        row, start = np.unravel_index(np.argmax(gains), gains.shape)

        low, high = f[start], f[ends[row, start]]
        centre = (low + high) / 2
        # The window spans two widths on either side of the centre.
        width = (high - low + f[0]) / 4
        bump = np.log(ratios[row, start]), centre, np.log(width)
        return PowerLaw(np.append(fit.shape.parameters, bump))

    def _signal_fraction(self, noise: float) -> np.ndarray:
        """Return the fraction of the continuum that this noise level leaves to the field."""
        return np.maximum(1 - noise / self._smooth, MIN_START_SIGNAL_FRACTION)

    def _hannan_rissanen(
        self, node_variance: np.ndarray, orders: list[tuple[int, int]]
    ) -> list[np.ndarray]:
        """Estimate ARMA coefficients for each (n_poles, n_zeros), by Hannan and Rissanen's method.

        A long autoregression estimates the innovations. Each value is then regressed on earlier
        values and earlier innovations. Both steps are done in the frequency domain.

        Returns
        -------
        ar : ndarray of shape (len(orders), max_order)
            The coefficients of A, padded with zeros.
        ma : ndarray of shape (len(orders), MAX_ZEROS)
            Those of M.
        """
        max_order = self._max_order
        waves = self.whittle.at.waves[:max_order]
        variance = node_variance.sum() * (1 + RELATIVE_JITTER)
        autocovariance = np.append(variance, waves.real @ node_variance)
        # The Yule-Walker equations give the filter that turns the series into its innovations.
        whitening = 1 - solve_toeplitz(autocovariance[:-1], autocovariance[1:]) @ waves

        # A x = M e, with e = whitening x, is linear in the coefficients of A - 1 and M - 1.
        regressors = np.vstack([waves, -waves[:MAX_ZEROS] * whitening])
        weighted = regressors.conj() * node_variance
        gram = (weighted @ regressors.T).real
        rhs = (weighted @ (whitening - 1)).real
        gram += np.diag(RELATIVE_JITTER * gram.diagonal())

        # All orders are solved at once. An unused coefficient gets the equation ``1 x = 0``.
        n_poles, n_zeros = np.transpose(orders)[:, :, None]
        is_used = np.hstack([np.arange(max_order) < n_poles, np.arange(MAX_ZEROS) < n_zeros])
        grams = np.where(is_used[:, None] & is_used[:, :, None], gram, np.eye(len(rhs)))
        coefficients = np.linalg.solve(grams, (rhs * is_used)[:, :, None])[:, :, 0]
        return np.split(coefficients, [max_order], axis=1)
