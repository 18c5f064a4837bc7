"""The noise level, which the likelihood may hardly tell from a flat tail of the spectrum.

Single cells cannot tell the two apart at all. Their noise is the spectrum's floor, unless a
baseline says otherwise. The tangent Hamiltonian fits the level as a white part of the field,
which through a response R has the covariance ``R R'``. What white readings differ from that by
enters as a prior on the level, so that the gradient is the marginal likelihood's. The curvature
of that difference, `told`, says in nats how well the readings tell noise from the field: not at
all for block means. It is infinite where the noise is known.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .objective.hamiltonian import Hamiltonian, NoisePrior, Spectrum
from .objective.laplace import occam_slope

FIRST_SHARE = 0.7  # of a spectrum's floor, which starts as noise; it falls more readily
HELD = 300.0  # precision with which a log noise level is held at the spectrum's floor
DAMPING = 0.5  # least precision with which a round holds the log noise level where it is
TRACE = 1e-4  # of the spectrum's lowest point, which stands for no noise
# A field is found if it explains so many times the root of the number of values, which is over
# twice the scatter of noise alone, or if it anywhere towers so high over the noise.
DETECTED, TOWERING = 2.5, 100.0
LEAST_SHARE = 0.05  # of the total, which the field keeps under any noise level


class Doubt(NamedTuple):
    """The explanations that lost."""

    noise: float = 0.0  # a rival level
    weight: float = 0.0  # the share of the squared distance to it that counts as variance
    shape: np.ndarray | float = 0.0  # a rival baseline's log ratio to the chosen one

    @classmethod
    def of(cls, noise: float, margin: float) -> "Doubt":
        """Return the doubt that is left when a level has lost by `margin` nats."""
        # A band of two standard deviations reaches the rival once its chance is 5%.
        return cls(noise, min(float(expit(-abs(margin))) / LEAST_SHARE, 1) / 4)

    def noise_std(self, spectrum: Spectrum, log_variance: np.ndarray) -> float:
        """Return the noise level's standard deviation, given that of log P without the doubt."""
        # At the spectrum's lowest, what the noise gains the field loses.
        i = spectrum.total.argmin()
        field = spectrum.total.flat[i] - spectrum.noise
        own = min(field * np.sqrt(log_variance.flat[i]), spectrum.noise)
        rival = np.sqrt(self.weight) * (self.noise - spectrum.noise)
        return float(np.hypot(own * (spectrum.noise_prior is not None), rival))

    def variance(self, spectrum: Spectrum) -> np.ndarray:
        """Return what the doubt adds to the variance of log P at each mode."""
        # The data fix the total, and leave its split open.
        own = np.maximum(1 - spectrum.noise / spectrum.total, LEAST_SHARE)
        other = np.maximum(1 - self.noise / spectrum.total, LEAST_SHARE)
        return self.weight * np.log(own / other) ** 2 + self.shape**2 / 2


def lowest(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the level below which a spectrum's lowest tenth lies."""
    return float(quantile(values, 0.1, weights))


def quantile(values: np.ndarray, q: np.ndarray | float, weights: np.ndarray) -> np.ndarray:
    """Return weighted quantiles, which NumPy has only from version 2."""
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return values[order[np.searchsorted(below / below[-1], q)]]


def noise_prior(noise: float, slope: float = 0.0, curvature: float = 0.0) -> NoisePrior:
    """Return the prior on the log noise level that has this slope and curvature where it is."""
    precision = max(curvature, abs(slope) / 2) + DAMPING
    return NoisePrior(noise * float(np.exp(-slope / precision)), precision)


def by_evidence(
    spectrum: Spectrum, hamiltonian: Hamiltonian, slope: float, told: float
) -> Spectrum:
    """Give the noise level the prior with which a round climbs the evidence.

    `slope` is the one in log noise that the Hamiltonian misses. The Occam factor favours noise,
    and would drop a rough field with its error bars, but for a prior on the field's share.
    """
    power, total = spectrum.on_nodes
    share = max(float(np.average(power / total, weights=hamiltonian.weight)), 4 * LEAST_SHARE)
    pull = (1 - share) / share / (1 + told)
    slope += occam_slope(hamiltonian, spectrum) + pull
    return replace(spectrum, noise_prior=noise_prior(spectrum.noise, slope, told + pull / share))


def floor_of(spectrum: Spectrum, weights: np.ndarray, width: float) -> float:
    """Return the white level that is the total spectrum's lowest, where the data resolve it."""
    total, knots = spectrum.on_nodes[1], spectrum.knots
    # Data on a coarser lattice see the sum over its aliases. Whatever their lowest level holds
    # beyond the spectrum that runs on may be noise, shared among those.
    seen = lowest(total, weights)
    running_on = min(lowest(total, knots.node_counts), seen)
    shares = max(knots.sampling.n_aliases / max(width, 1), 1)
    return running_on + (seen - running_on) / shares


def with_noise(spectrum: Spectrum, noise: float) -> Spectrum:
    """Move white power from the field to the noise, and hold its level there."""
    left = 1 - (noise - spectrum.noise) * np.exp(-spectrum.log_power.clip(-100))
    spectrum = spectrum.raised(np.log(left.clip(2 * LEAST_SHARE, 1)))
    return replace(spectrum, noise=noise, noise_prior=NoisePrior(noise, HELD))


def with_some_field(hamiltonian: Hamiltonian, spectrum: Spectrum, told: float) -> Spectrum:
    """Where all passed for noise, give the field as much as the readings cannot rule out."""
    (power, total), count = spectrum.on_nodes, hamiltonian.weight.sum()
    explained = hamiltonian.weight @ (power / total)
    if explained >= DETECTED * np.sqrt(count) or power.max() > TOWERING * spectrum.noise:
        return spectrum
    share = min(1 / (1 + told), 0.5)
    # Even beside known noise, a field may hide in the scatter of the readings' variance.
    white = max(share, np.sqrt(2 / max(count, 2))) * spectrum.noise
    return replace(spectrum, floor=spectrum.floor + white, noise=(1 - share) * spectrum.noise)


def with_least_noise(spectrum: Spectrum) -> Spectrum:
    """Give a spectrum without noise a trace of it, so that one may divide by its level."""
    return replace(spectrum, noise=TRACE * float(spectrum.on_nodes[1].min()))
