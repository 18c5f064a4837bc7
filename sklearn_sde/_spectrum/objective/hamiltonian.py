"""The information Hamiltonian, the negative log posterior, of the spectrum."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .knots import Knots
from .prior import Hyperpriors, Prior


class NoisePrior(NamedTuple):
    """A log-normal prior on the noise level."""

    median: float
    precision: float

    def energy(self, noise: float) -> tuple[float, float]:
        """Return the energy, and its slope in log noise."""
        offset = float(np.log(noise / self.median))
        return self.precision * offset**2 / 2, self.precision * offset


@dataclass(frozen=True)
class Spectrum:
    """``S = exp(tau + t) + floor + noise``, with the prior that holds it smooth.

    The noise level is a parameter if it has a prior.
    """

    prior: Prior
    hyper: Hyperpriors
    theta: np.ndarray
    floor: float
    noise: float
    noise_prior: NoisePrior | None = None

    @property
    def knots(self) -> Knots:
        return self.prior.knots

    @property
    def log_power(self) -> np.ndarray:
        return self.theta[:, 0] + self.theta[:, 1]

    @property
    def log_power_on_nodes(self) -> np.ndarray:
        return self.knots.to_nodes @ self.log_power + self.prior.detail

    @cached_property
    def on_nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """``exp(tau + t)`` and S at the nodes."""
        power = _exp(self.log_power_on_nodes)
        return power, power + (self.floor + self.noise)

    @cached_property
    def total(self) -> np.ndarray:
        """S at every mode."""
        return _exp(self.knots.spread(self.log_power_on_nodes)) + (self.floor + self.noise)

    def moved(self, step: np.ndarray, log_noise_step: float = 0.0) -> "Spectrum":
        theta = self.theta + step.reshape(-1, 2)
        noise = self.noise * float(_exp(log_noise_step))
        return Spectrum(self.prior, self.hyper, theta, self.floor, noise, self.noise_prior)

    def raised(self, step: np.ndarray) -> "Spectrum":
        """Return the spectrum with this step added to tau."""
        return self.moved(np.column_stack([step, 0 * step]))

    def on(self, prior: Prior) -> "Spectrum":
        """Return the same spectrum on the knots of another prior."""
        theta = prior.knots.adopt(self.knots, self.theta)
        if self.prior.baseline is not None:
            prior = prior.around(self.prior.baseline)
            theta[:, 0] += prior.mean - prior.knots.adopt(self.knots, self.prior.mean)
        return replace(self, prior=prior, theta=theta)

    def without_delta(self) -> "Spectrum":
        """Return the same spectrum with tau carrying all of it that is near a line."""
        t = self.theta[:, 1] * (self.prior.size > self.prior.counts)
        return self.moved(np.column_stack([t, -t]))

    def dip(self) -> tuple[float, float]:
        """Return how far a series' tau falls from the first knot to k = 0, and its precision.

        Centring empties that mode, which a free slope would follow. So the paper's eta term
        stays in force there for a dip, though not for a peak.
        """
        depth = float(self.theta[1, 0] - self.theta[0, 0]) if self.knots.grid.ndim == 1 else 0.0
        return (depth, (2 / self.hyper.eta) ** 2) if depth > 0 else (0.0, 0.0)

    def prior_energy(self) -> tuple[float, np.ndarray, float]:
        """Return the priors' energy, and its gradients in theta and in log noise."""
        t = self.theta[:, 1]
        # Constants cost nothing, and left in they would only add rounding error.
        tau = self.theta[:, 0] - self.prior.mean
        fields = np.empty(self.theta.shape)
        fields[:, 0], fields[:, 1] = tau - tau[0], np.arctan(t)
        gradient, t_gradient = self.prior.gradients(fields, t, self.hyper)
        energy = (np.vdot(fields, gradient) + t @ t_gradient) / 2
        gradient[:, 1] = gradient[:, 1] / (1 + t**2) + t_gradient
        depth, stiffness = self.dip()
        energy += stiffness * depth**2 / 2
        gradient[:2, 0] += -stiffness * depth, stiffness * depth
        more, slope = self.noise_prior.energy(self.noise) if self.noise_prior else (0.0, 0.0)
        return float(energy + more), gradient, slope


@dataclass(frozen=True)
class Hamiltonian:
    """``sum(weight * (log S + periodogram / S)) / 2`` over the nodes, plus the priors.

    With a weight of 1 for each mode this is the paper's perfect-data Hamiltonian.
    """

    weight: np.ndarray
    periodogram: np.ndarray

    @classmethod
    def tangent(cls, spectrum: Spectrum, a: np.ndarray, q: np.ndarray) -> "Hamiltonian":
        """Return the one with the marginal Hamiltonian's gradient at this spectrum."""
        weight = np.maximum(spectrum.knots.gather(q), 1e-12)
        ratio = np.maximum(spectrum.knots.gather(a) / weight, 1e-12)
        return cls(weight, spectrum.on_nodes[1] * ratio)

    def misfit(self, spectrum: Spectrum) -> float:
        """Return the data's term, less its least value."""
        ratio = self.periodogram / spectrum.on_nodes[1]
        return float(self.weight @ (ratio - np.log(ratio) - 1)) / 2

    def __call__(self, spectrum: Spectrum) -> tuple[float, np.ndarray, float]:
        """Return the value, and the gradients in theta and in log noise."""
        power, total = spectrum.on_nodes
        energy, gradient, noise_gradient = spectrum.prior_energy()
        slope = self.weight * (1 - self.periodogram / total) / (2 * total)
        gradient += (spectrum.knots.from_nodes @ (slope * power))[:, None]
        if spectrum.noise_prior is not None:
            noise_gradient += spectrum.noise * slope.sum()
        return energy + self.misfit(spectrum), gradient, noise_gradient

    def fisher(self, spectrum: Spectrum) -> np.ndarray:
        """Return the data's expected curvature in log P at each node."""
        power, total = spectrum.on_nodes
        return self.weight * (power / total) ** 2 / 2

    def noise_fisher(self, spectrum: Spectrum) -> tuple[np.ndarray, float]:
        """Return the expected curvature in (theta, log noise), and in log noise."""
        power, total = spectrum.on_nodes
        scaled = self.weight * spectrum.noise / total**2 / 2
        cross = np.repeat(spectrum.knots.from_nodes @ (scaled * power), 2)
        assert spectrum.noise_prior is not None
        return cross, spectrum.noise * scaled.sum() + spectrum.noise_prior.precision


def curvature_band(spectrum: Spectrum, data: np.ndarray) -> np.ndarray:
    """Return the Gauss-Newton curvature in ``theta.ravel()``, as a band matrix.

    `data` is the band matrix of the data's curvature in ``tau + t``.
    """
    tau, delta, t = spectrum.prior.bands(spectrum.hyper)
    stiffness = spectrum.dip()[1]
    if stiffness:
        tau[0, :2] += stiffness
        tau[1, 0] -= stiffness
    diagonals, n = spectrum.prior.diagonals, tau.shape[1]
    slope = 1 / (1 + spectrum.theta[:, 1] ** 2)
    beside = slope.take(diagonals[:, None] + np.arange(n), mode="clip")
    band = np.zeros((2 * max(diagonals[-1] + 1, len(data)), 2 * n), order="F")  # LAPACK's order
    band[2 * diagonals, ::2] = tau
    band[2 * diagonals, 1::2] = t + delta * slope * beside
    band[: 2 * len(data), ::2] += np.repeat(data, 2, axis=0)
    band[: 2 * len(data) - 1, 1::2] += np.repeat(data, 2, axis=0)[1:]
    return band


def _exp(x: np.ndarray | float) -> np.ndarray:
    """Stay finite wherever a line search may step."""
    return np.exp(np.minimum(np.maximum(x, -100), 100))
