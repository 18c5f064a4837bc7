"""The information Hamiltonian of the spectrum, which is its negative log posterior.

**Perfect data.** If every cell is observed, the Fourier modes are independent. With the
periodogram I and the negative log prior E of `prior`::

    H = sum_k (log S + I / S) / 2 + E

**Incomplete data.** With the field integrated out, the Hamiltonian and its gradient are::

    H = (log det C + d' C^-1 d) / 2 + E
    dH/dlog S = (q - a) / 2                       at each mode, without E

Each evaluation of a and q takes several linear solves with C.

**The surrogate.** Give each mode of the perfect-data Hamiltonian a weight w::

    H = sum_k w (log S + I / S) / 2 + E
    dH/dlog S = w (1 - I / S) / 2                 at each mode, without E

With ``w = q`` and ``I = S a / q``, taken at the current spectrum, the two gradients agree. This
*tangent* Hamiltonian needs no solves. The outer loop minimises it and builds a new one, so it stops
only where the true gradient vanishes.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .knots import Knots
from .prior import Hyperpriors, Prior

MAX_LOG_POWER = 100  # bound on exponents, which keeps the power finite wherever a line search steps
MIN_POSITIVE = 1e-12  # lower bound on weights and ratios that are divided by, or whose log is taken


class Energy(NamedTuple):
    """A negative log probability in nats, with its gradient."""

    value: float
    gradient: np.ndarray  # in theta, shape (n_knots, 2)
    noise_gradient: float  # in log noise; 0 if the noise level is fixed


class NodePower(NamedTuple):
    """A spectrum at the nodes."""

    power: np.ndarray  # P, without the floor
    total: np.ndarray  # S


class NoisePrior(NamedTuple):
    """A normal prior on the log of the noise level, centred on ``log(median)``."""

    median: float
    precision: float

    def energy(self, noise: float) -> tuple[float, float]:
        """Return the negative log prior, and its derivative in log noise."""
        offset = float(np.log(noise / self.median))
        return self.precision * offset**2 / 2, self.precision * offset


@dataclass(frozen=True)
class Spectrum:
    """The model ``S = exp(tau + t) + floor + noise``: its parameters and their priors.

    Attributes
    ----------
    prior : Prior
        The knots, and the mean and quadratic forms of the prior.
    hyper : Hyperpriors
        The scales of the prior.
    theta : ndarray of shape (n_knots, 2)
        The columns tau and ``t = tan(delta)``. Unlike delta, t needs no bounds.
    floor : float
        A fixed white part of the field's spectrum, which keeps the covariance solvable.
    noise : float
        The level of the white measurement noise.
    noise_prior : NoisePrior or None
        The noise level is a parameter if it has a prior, and is fixed otherwise.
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
        """``log P = tau + t`` at the knots."""
        return self.theta[:, 0] + self.theta[:, 1]

    @property
    def log_power_on_nodes(self) -> np.ndarray:
        """``log P`` at the nodes, with any detail of a baseline that lies between the knots."""
        return self.knots.to_nodes @ self.log_power + self.prior.baseline_detail

    @cached_property
    def on_nodes(self) -> NodePower:
        """P and S at the nodes."""
        power = _bounded_exp(self.log_power_on_nodes)
        return NodePower(power, power + (self.floor + self.noise))

    @cached_property
    def total(self) -> np.ndarray:
        """S at every mode, with shape ``grid.half_shape``."""
        power = _bounded_exp(self.knots.interpolate_to_modes(self.log_power_on_nodes))
        return power + (self.floor + self.noise)

    def moved(self, step: np.ndarray, log_noise_step: float = 0.0) -> "Spectrum":
        """Return the spectrum after a step in theta, which may be flattened, and in log noise."""
        theta = self.theta + step.reshape(-1, 2)
        noise = self.noise * float(_bounded_exp(log_noise_step))
        return Spectrum(self.prior, self.hyper, theta, self.floor, noise, self.noise_prior)

    def with_tau_step(self, step: np.ndarray) -> "Spectrum":
        """Return the spectrum with `step` added to tau, which multiplies P by ``exp(step)``."""
        return self.moved(theta_from_tau(step))

    def on_knots_of(self, prior: Prior) -> "Spectrum":
        """Interpolate the spectrum of a series to the knots of another prior.

        A baseline is carried over exactly, and only the deviation from it is interpolated.
        """
        theta = prior.knots.interpolate_from(self.knots, self.theta)
        if self.prior.baseline is not None:
            prior = prior.with_baseline(self.prior.baseline)
            theta[:, 0] += prior.mean - prior.knots.interpolate_from(self.knots, self.prior.mean)
        return replace(self, prior=prior, theta=theta)

    def without_delta_near_lines(self) -> "Spectrum":
        """Return the same S with t moved into tau near the lines, where delta is penalised."""
        near_line = self.prior.delta_weights > self.prior.mode_counts
        t = np.where(near_line, self.theta[:, 1], 0.0)
        return self.moved(np.column_stack([t, -t]))

    def dip_at_zero(self) -> tuple[float, float]:
        """Return how far a series' tau at k = 0 lies below the next knot, and the dip's precision.

        Centring the data removes the power at k = 0, and the prior's free slope would follow. So
        the paper's eta term stays in force for a dip there, though not for a peak. Both numbers
        are 0 if there is no dip.
        """
        if self.knots.grid.ndim == 1:
            depth = float(self.theta[1, 0] - self.theta[0, 0])
            if depth > 0:
                # The second difference over the knots -1, 0 and 1 is twice the depth.
                return depth, (2 / self.hyper.eta) ** 2
        return 0.0, 0.0

    def prior_energy(self) -> Energy:
        """Return the negative log prior: E, plus the terms for a dip and for the noise level.

        E is quadratic in u, delta and t, so it is half the sum of each times its partial
        derivative. Since ``delta = arctan(t)``, the total derivative in t is::

            (dE/ddelta) / (1 + t**2) + dE/dt
        """
        t = self.theta[:, 1]
        u = self.theta[:, 0] - self.prior.mean
        u_and_delta = np.empty(self.theta.shape)
        # A constant in u costs nothing, and would only add rounding error.
        u_and_delta[:, 0] = u - u[0]
        u_and_delta[:, 1] = np.arctan(t)
        gradient, t_gradient = self.prior.gradients(u_and_delta, t, self.hyper)
        energy = (np.vdot(u_and_delta, gradient) + t @ t_gradient) / 2
        gradient[:, 1] = gradient[:, 1] / (1 + t**2) + t_gradient

        depth, dip_precision = self.dip_at_zero()
        energy += dip_precision * depth**2 / 2
        gradient[:2, 0] += -dip_precision * depth, dip_precision * depth

        if self.noise_prior is None:
            return Energy(float(energy), gradient, 0.0)
        noise_energy, noise_gradient = self.noise_prior.energy(self.noise)
        return Energy(float(energy + noise_energy), gradient, noise_gradient)


@dataclass(frozen=True)
class Hamiltonian:
    """``H = sum(w (log S + I / S)) / 2 + E``, with the sum taken over the nodes.

    With a weight of 1 for each mode this is the paper's perfect-data Hamiltonian.

    Attributes
    ----------
    weight : ndarray of shape (n_nodes,)
        w, the effective number of observed modes at each node.
    periodogram : ndarray of shape (n_nodes,)
        I, the mean power of those modes.
    """

    weight: np.ndarray
    periodogram: np.ndarray

    @classmethod
    def tangent(cls, spectrum: Spectrum, a: np.ndarray, q: np.ndarray) -> "Hamiltonian":
        """Return the surrogate that has the marginal Hamiltonian's gradient at `spectrum`.

        `a` and `q` are the moments of the field's posterior under that spectrum, at every mode.
        """
        weight = np.maximum(spectrum.knots.sum_to_nodes(q), MIN_POSITIVE)
        ratio = np.maximum(spectrum.knots.sum_to_nodes(a) / weight, MIN_POSITIVE)
        return cls(weight, spectrum.on_nodes.total * ratio)

    def misfit(self, spectrum: Spectrum) -> float:
        """Return the likelihood's term of H, less the minimum that it has at ``S = I``."""
        ratio = self.periodogram / spectrum.on_nodes.total
        return float(self.weight @ (ratio - np.log(ratio) - 1)) / 2

    def __call__(self, spectrum: Spectrum) -> Energy:
        """Return H, up to a constant, and its gradient.

        With the matrix B that interpolates from the knots to the nodes, and the same form for t
        as for tau::

            dH/dS          = w (1 - I / S) / (2 S)
            dH/dtau        = B' (P dH/dS)      + dE/dtau
            dH/dlog noise  = noise sum(dH/dS)  + dE/dlog noise
        """
        power, total = spectrum.on_nodes
        prior_energy, gradient, noise_gradient = spectrum.prior_energy()
        gradient_in_total = self.weight * (1 - self.periodogram / total) / (2 * total)
        gradient += (spectrum.knots.from_nodes @ (gradient_in_total * power))[:, None]
        if spectrum.noise_prior is not None:
            noise_gradient += spectrum.noise * gradient_in_total.sum()
        return Energy(prior_energy + self.misfit(spectrum), gradient, noise_gradient)

    def fisher(self, spectrum: Spectrum) -> np.ndarray:
        """Return the Fisher information about log P at each node, ``w (P / S)**2 / 2``."""
        power, total = spectrum.on_nodes
        return self.weight * (power / total) ** 2 / 2

    def noise_fisher(self, spectrum: Spectrum) -> tuple[np.ndarray, float]:
        """Return the row for log noise of the expected Hessian of H.

        Returns
        -------
        cross : ndarray of shape (2 * n_knots,)
            The mixed derivatives with ``theta.ravel()``, ``B' (w noise P / S**2) / 2``.
        diagonal : float
            ``sum(w (noise / S)**2) / 2``, plus the precision of the noise prior.
        """
        assert spectrum.noise_prior is not None
        power, total = spectrum.on_nodes
        common = self.weight * spectrum.noise / total**2 / 2
        cross = np.repeat(spectrum.knots.from_nodes @ (common * power), 2)
        diagonal = spectrum.noise * common.sum() + spectrum.noise_prior.precision
        return cross, diagonal


class WeightedPeriodogram(NamedTuple):
    """What one conditioning of the field says about the spectrum, at every mode.

    Unlike a `Hamiltonian` it is not tied to any knots, so it stays valid when lines are added.
    """

    weighted_power: np.ndarray  # w I, which is S a
    weight: np.ndarray  # w, which is q

    def hamiltonian(self, spectrum: Spectrum) -> Hamiltonian:
        """Sum onto the nodes of `spectrum`, keeping the gradient at that spectrum."""
        return Hamiltonian.tangent(spectrum, self.weighted_power / spectrum.total, self.weight)


def theta_from_tau(tau: np.ndarray) -> np.ndarray:
    """Return parameters of shape (n_knots, 2) with this tau, and with delta = 0."""
    return np.column_stack([tau, np.zeros_like(tau)])


def curvature_band(spectrum: Spectrum, data_band: np.ndarray) -> np.ndarray:
    """Return the Gauss-Newton Hessian of H in ``theta.ravel()``, stored as by `to_band`.

    `data_band` is the likelihood's Hessian D in ``tau + t``, stored likewise. With the prior
    precisions T and ``J = diag(ddelta/dt)``, the blocks for tau and t are::

        D + T_tau    D
        D            D + T_t + J T_delta J

    Interleaving them, with tau at even and t at odd positions, keeps the matrix banded.
    """
    tau_precision, delta_precision, t_precision = spectrum.prior.precision_bands(spectrum.hyper)
    _, dip_precision = spectrum.dip_at_zero()
    if dip_precision:
        tau_precision[0, :2] += dip_precision
        tau_precision[1, 0] -= dip_precision
    diagonals = spectrum.prior.diagonals
    n_knots = tau_precision.shape[1]
    # J at the column and at the row of each entry of the band.
    column_jacobian = 1 / (1 + spectrum.theta[:, 1] ** 2)
    row_jacobian = column_jacobian.take(diagonals[:, None] + np.arange(n_knots), mode="clip")

    width = 2 * max(diagonals[-1] + 1, len(data_band))
    band = np.zeros((width, 2 * n_knots), order="F")  # LAPACK's order
    band[2 * diagonals, ::2] = tau_precision
    band[2 * diagonals, 1::2] = t_precision + delta_precision * column_jacobian * row_jacobian
    # Each entry of D fills a 2 x 2 block, whose second column lies one diagonal higher.
    doubled = np.repeat(data_band, 2, axis=0)
    band[: len(doubled), ::2] += doubled
    band[: len(doubled) - 1, 1::2] += doubled[1:]
    return band


def _bounded_exp(x: np.ndarray | float) -> np.ndarray:
    return np.exp(np.minimum(np.maximum(x, -MAX_LOG_POWER), MAX_LOG_POWER))
