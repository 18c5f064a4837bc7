"""The level of the white noise, which the likelihood can hardly tell from a flat spectral tail.

Observations of single cells cannot tell the two apart at all. Their noise level is set to the
lowest level of the total spectrum, unless a parametric fit says otherwise.

Behind a response R they differ: a white field has a covariance proportional to ``R R'``, and noise
to the identity. The tangent Hamiltonian treats noise as a white field. The difference enters as a
prior on the log noise level, which restores the gradient of the marginal likelihood.

The curvature of that difference is called `noise_information`. It is the Fisher information that
separates noise from a white field: 0 for single cells and for block means, and infinite if the
noise level is known.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .objective.hamiltonian import MAX_LOG_POWER, Hamiltonian, NoisePrior, Spectrum
from .objective.laplace import occam_slope

# The fraction of the spectrum's lowest level that starts as noise. It is high, since the noise
# level falls more readily than it rises.
INITIAL_NOISE_FRACTION = 0.7
MIN_SIGNAL_FRACTION = 0.05  # of the total spectrum, which the field keeps under any noise level
TRACE_NOISE_FRACTION = 1e-4  # of the spectrum's minimum, which is reported in place of no noise

# Precisions of priors on the log noise level.
PINNED_NOISE_PRECISION = 300.0  # keeps it at the spectrum's lowest level
MIN_NOISE_PRECISION = 0.5  # damps its step in one outer iteration

# A field counts as detected if it explains this many times the root of the number of observations,
# which is over twice the scatter of pure noise,
MIN_DETECTION_SCORE = 2.5
# or if its power is anywhere this many times the noise level.
MIN_DETECTION_PEAK_RATIO = 100.0

# From this probability on, an alternative lies within two standard deviations of the estimate.
PLAUSIBLE_PROBABILITY = 0.05
FULL_WEIGHT = 1 / 4  # of its squared distance, which makes that two standard deviations


class Alternatives(NamedTuple):
    """The noise level and parametric spectrum that were nearly chosen, which add uncertainty.

    Attributes
    ----------
    noise : float
        The alternative noise level.
    weight : float
        The fraction of the squared distance to that alternative which counts as variance.
    log_ratio : ndarray of shape ``grid.half_shape``, or 0
        The log of the alternative parametric spectrum over the chosen one, both with noise.
    plausible_noise : float
        If the alternative has more noise, a level that allows for the error of its estimate too.
    """

    noise: float = 0.0
    weight: float = 0.0
    log_ratio: np.ndarray | float = 0.0
    plausible_noise: float = 0.0

    @classmethod
    def from_margin(
        cls, noise: float, margin: float, plausible_noise: float = 0.0
    ) -> "Alternatives":
        """Return the alternative of a noise level that has lost by `margin` nats."""
        probability = float(expit(-abs(margin)))
        weight = FULL_WEIGHT * min(probability / PLAUSIBLE_PROBABILITY, 1)
        return cls(noise, weight, plausible_noise=plausible_noise)

    def noise_std(self, spectrum: Spectrum, log_variance: np.ndarray) -> float:
        """Return the standard deviation of the noise level.

        `log_variance` is the Laplace variance of log P at each mode, without the alternatives.
        """
        fit_std = 0.0
        if spectrum.noise_prior is not None:
            # The data fix the total, so at its minimum the noise is as uncertain as the field.
            mode = spectrum.total.argmin()
            field_power = spectrum.total.flat[mode] - spectrum.noise
            fit_std = min(field_power * np.sqrt(log_variance.flat[mode]), spectrum.noise)
        alternative_std = np.sqrt(self.weight) * (self.noise - spectrum.noise)
        return float(np.hypot(fit_std, alternative_std))

    def doubtful_noise(self, spectrum: Spectrum) -> float:
        """Return by how much the noise may plausibly exceed the chosen level."""
        plausibility = self.weight / FULL_WEIGHT
        return plausibility * max(self.plausible_noise - spectrum.noise, 0.0)

    def variance(self, spectrum: Spectrum) -> np.ndarray:
        """Return what the alternatives add to the variance of log P at each mode."""
        # The data fix the total, so another noise level leaves the field another fraction of it.
        chosen = np.maximum(1 - spectrum.noise / spectrum.total, MIN_SIGNAL_FRACTION)
        alternative = np.maximum(1 - self.noise / spectrum.total, MIN_SIGNAL_FRACTION)
        return self.weight * np.log(chosen / alternative) ** 2 + self.log_ratio**2 / 2


def lowest_decile(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the weighted 10% quantile, a robust measure of a spectrum's lowest level."""
    return float(weighted_quantile(values, 0.1, weights))


def weighted_quantile(values: np.ndarray, q: np.ndarray | float, weights: np.ndarray) -> np.ndarray:
    """Return the weighted quantiles at the levels q, which NumPy offers only from version 2."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return values[order[np.searchsorted(cumulative / cumulative[-1], q)]]


def noise_prior(noise: float, slope: float = 0.0, curvature: float = 0.0) -> NoisePrior:
    """Return a prior whose energy has this slope in log noise at the level `noise`.

    Its precision is the given curvature plus some damping, and is large enough to put the median
    within 2 of the current level in the log.
    """
    precision = max(curvature, abs(slope) / 2) + MIN_NOISE_PRECISION
    return NoisePrior(noise * float(np.exp(-slope / precision)), precision)


def with_evidence_noise_prior(
    spectrum: Spectrum, hamiltonian: Hamiltonian, missed_slope: float, noise_information: float
) -> Spectrum:
    """Give the noise level the prior under which the next update increases the evidence.

    Its slope in log noise is the sum of three terms:

    - `missed_slope`, the part of the likelihood's slope that the tangent `hamiltonian` lacks;
    - that of the Occam factor, which favours noise;
    - that of a penalty on a small signal fraction, which fades as `noise_information` grows.
      Without it the Occam factor would remove a nearly white field, and its uncertainty too.

    The signal fraction is the field's part of the total spectrum. `noise_information` is the Fisher
    information that separates noise from a white field.
    """
    power, total = spectrum.on_nodes
    mean_signal_fraction = float(np.average(power / total, weights=hamiltonian.weight))
    signal_fraction = max(mean_signal_fraction, 4 * MIN_SIGNAL_FRACTION)
    # The penalty is -log(signal_fraction), differentiated in log noise at a fixed total.
    penalty_slope = (1 - signal_fraction) / signal_fraction / (1 + noise_information)
    slope = missed_slope + (occam_slope(hamiltonian, spectrum) + penalty_slope)
    curvature = noise_information + penalty_slope / signal_fraction
    return replace(spectrum, noise_prior=noise_prior(spectrum.noise, slope, curvature))


def white_level(spectrum: Spectrum, weights: np.ndarray, width: float) -> float:
    """Return the lowest level of the total spectrum, which is the most that can be white noise.

    `weights` hold the effective number of observations in each frequency bin (node), and `width`
    is the number of cells over which an observation averages.
    """
    total = spectrum.on_nodes.total
    knots = spectrum.knots
    observed_level = lowest_decile(total, weights)
    # Above the data's Nyquist frequency the spectrum is extrapolated, and may fall further.
    extrapolated_level = min(lowest_decile(total, knots.node_counts), observed_level)
    # Coarsely sampled data show the sum over their aliases, so the excess is divided among those.
    n_aliases = max(knots.sampling.n_aliases / max(width, 1), 1)
    return extrapolated_level + (observed_level - extrapolated_level) / n_aliases


def with_noise(spectrum: Spectrum, noise: float) -> Spectrum:
    """Move white power from the field to the noise, and pin the noise at this new level."""
    inverse_power = np.exp(-spectrum.log_power.clip(-MAX_LOG_POWER))
    remaining_fraction = 1 - (noise - spectrum.noise) * inverse_power
    spectrum = spectrum.with_tau_step(np.log(remaining_fraction.clip(2 * MIN_SIGNAL_FRACTION, 1)))
    return replace(spectrum, noise=noise, noise_prior=NoisePrior(noise, PINNED_NOISE_PRECISION))


def with_undetected_field(
    hamiltonian: Hamiltonian, spectrum: Spectrum, noise_information: float
) -> Spectrum:
    """If the fit found only noise, add as strong a white field as the data cannot rule out.

    Otherwise the field would be predicted to be zero, with almost no uncertainty.
    """
    power, total = spectrum.on_nodes
    n_effective = hamiltonian.weight.sum()  # the effective number of observations
    n_explained = hamiltonian.weight @ (power / total)
    explains_enough = n_explained >= MIN_DETECTION_SCORE * np.sqrt(n_effective)
    has_clear_peak = power.max() > MIN_DETECTION_PEAK_RATIO * spectrum.noise
    if explains_enough or has_clear_peak:
        return spectrum
    # The less the data can tell noise from a white field, the more of the noise may be field.
    ambiguous_fraction = min(1 / (1 + noise_information), 0.5)
    # Even if the noise is known, a field may hide in the sampling error of the data's variance.
    relative_std_error = np.sqrt(2 / max(n_effective, 2))
    white_field = max(ambiguous_fraction, relative_std_error) * spectrum.noise
    noise = (1 - ambiguous_fraction) * spectrum.noise
    return replace(spectrum, floor=spectrum.floor + white_field, noise=noise)


def with_trace_noise(spectrum: Spectrum) -> Spectrum:
    """Give a noise-free spectrum a negligible noise level, so that one may divide by it."""
    return replace(spectrum, noise=TRACE_NOISE_FRACTION * float(spectrum.on_nodes.total.min()))
