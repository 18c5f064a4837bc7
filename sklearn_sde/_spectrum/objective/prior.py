"""The Gaussian smoothness priors on tau and delta.

The spectrum is ``exp(tau + tan(delta))``: tau is a smooth background, and delta makes sharp peaks
(Frank, Steininger and Enßlin, 2017).

With ``u = tau - mean`` and ``t = tan(delta)``, the negative log prior is::

    E = u'     (L / sigma**2 + G_tau / eta**2)               u     / 2
      + delta' (L / mu**2    + G     / eta**2 + W / nu**2)   delta / 2
      + t'     (0.1 G / eta**2)                              t     / 2

=========  ==========================================================================
``L``      the integral of ``(d2f / (dlog k)2)**2 dlog k``; zero for a power law
``G``      the integral of ``(d2f / dk2)**2 dk``, which matters near k = 0
``G_tau``  the same, except that it leaves the slope of a series nearly free
``W``      the sum of ``f**2`` over the modes, which keeps delta at 0 without evidence
=========  ==========================================================================

The first two rows are the paper's priors, in which the mean is zero and ``G_tau = G``. The third
replaces its cutoff on delta. `penalties` builds the forms, and `Spectrum.prior_energy` evaluates E.
"""

from copy import copy
from typing import NamedTuple, Protocol

import numpy as np

from ..._utils.linalg import to_band
from .knots import Frequencies, Knots
from .penalties import free_slope_correction, random_walk_log_power, smoothness_forms

LINE_DELTA_WEIGHT = 100.0  # factor on W near a line, whose shape is left to tau
# Near pi / 2, a smooth delta leaves t free to follow the chance power of every mode. So t gets
# this fraction of the eta term.
T_CURVATURE_WEIGHT = 0.1
# The fraction of the data's Nyquist frequency above which a coarsely sampled field's prior mean
# falls. Below it the data determine the slope.
FIELD_KNEE_FRACTION = 0.25


class Hyperpriors(NamedTuple):
    """The paper's four scales. A smaller one makes its term of the prior stiffer."""

    sigma: float  # curvature of tau against log k
    mu: float  # curvature of delta against log k
    nu: float  # size of delta
    eta: float  # curvature of both against k, which dominates near k = 0


class Baseline(Protocol):
    """A spectrum with a few parameters, which can serve as the prior mean of a series' tau."""

    @property
    def parameters(self) -> np.ndarray:
        """The log level, followed by the parameters of the shape."""

    def log_power(self, at: Frequencies) -> np.ndarray:
        """Return the log spectrum, of shape (n_frequencies,)."""

    def jacobian(self, at: Frequencies) -> np.ndarray:
        """Return the derivatives of `log_power`, of shape (n_parameters, n_frequencies)."""


class Prior:
    """The mean and the quadratic forms of the priors, which do not depend on the `Hyperpriors`.

    Parameters
    ----------
    knots : Knots
        The frequencies of the parameters.
    derivative : {"finite_difference", "fourier"}
        How the forms differentiate.

    Attributes
    ----------
    log_curvature, curvature, tau_curvature : sparse arrays of shape (knots.size, knots.size)
        The forms L, G and G_tau.
    mode_counts : ndarray of shape (knots.size,)
        The number of modes that each parameter represents.
    delta_weights : ndarray of shape (knots.size,)
        The diagonal of W: `mode_counts`, increased wherever a line is nearer than k = 0.
    mean : ndarray of shape (knots.size,)
        The prior mean of tau. In a series it is a random walk's log spectrum, so that gaps are
        filled by straight lines where the data are too few to say more.
    baseline : Baseline or None
        The spectrum that replaces the random walk as the mean, if any.
    baseline_detail : ndarray of shape (n_nodes,), or 0
        The baseline's log spectrum less its interpolation from the knots.
    diagonals : ndarray of int
        The offsets of the diagonals that `precision_bands` returns.
    """

    def __init__(self, knots: Knots, derivative: str = "finite_difference") -> None:
        self.knots = knots
        self.derivative = derivative
        self.baseline: Baseline | None = None
        self.baseline_detail: np.ndarray | float = 0.0
        self.log_curvature, self.curvature = smoothness_forms(knots.layout, derivative)

        self.mode_counts = knots.from_nodes @ knots.node_counts
        self.delta_weights = self.mode_counts.copy()
        if len(knots.lines):
            self.delta_weights[knots.positive > knots.lines[0] / 2] *= LINE_DELTA_WEIGHT

        if knots.grid.ndim == 1:
            self.mean = random_walk_log_power(knots.positive)
            self.tau_curvature = self.curvature - free_slope_correction(knots, derivative)
        else:
            self.mean = _field_mean(knots)
            self.tau_curvature = self.curvature
        self.diagonals, self._bands = self._forms_as_bands()

    def _forms_as_bands(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the offsets of the diagonals in use, and those diagonals of L, G and G_tau."""
        bands = [to_band(form) for form in (self.log_curvature, self.curvature, self.tau_curvature)]
        width = max(map(len, bands))
        stack = np.zeros((len(bands), width, self.knots.size))
        for padded, band in zip(stack, bands, strict=True):
            padded[: len(band)] = band
        if self.knots.grid.ndim == 1:
            diagonals = np.arange(width)
        else:
            # A field's bands are wide, and nearly all their diagonals are empty.
            diagonals = np.flatnonzero(stack.any(axis=(0, 2)))
        return diagonals, stack[:, diagonals]

    def with_baseline(self, baseline: Baseline) -> "Prior":
        """Return a copy of this prior whose mean is a baseline."""
        knots = self.knots
        prior = copy(self)
        prior.baseline = baseline
        prior.mean = baseline.log_power(Frequencies(knots.positive, knots.grid.size))
        prior.baseline_detail = baseline.log_power(knots.frequencies) - knots.to_nodes @ prior.mean
        return prior

    def gradients(
        self, u_and_delta: np.ndarray, t: np.ndarray, hyper: Hyperpriors
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the partial derivatives of E, as if u, delta and t were independent.

        Each is the variable times its precision matrix.

        Returns
        -------
        gradient : ndarray of shape (knots.size, 2)
            In u and in delta, the two columns of `u_and_delta`.
        t_gradient : ndarray of shape (knots.size,)
            In t.
        """
        u, delta = u_and_delta.T
        gradient = self.log_curvature @ u_and_delta / (hyper.sigma**2, hyper.mu**2)
        gradient[:, 0] += self.tau_curvature @ u / hyper.eta**2
        gradient[:, 1] += (
            self.curvature @ delta / hyper.eta**2 + self.delta_weights * delta / hyper.nu**2
        )
        t_gradient = self.curvature @ t * (T_CURVATURE_WEIGHT / hyper.eta**2)
        return gradient, t_gradient

    def precision_bands(self, hyper: Hyperpriors) -> np.ndarray:
        """Return the precision matrices of tau, delta and t, as their `diagonals`.

        The shape is (3, len(diagonals), knots.size).
        """
        log_curvature, curvature, tau_curvature = self._bands
        tau = log_curvature / hyper.sigma**2 + tau_curvature / hyper.eta**2
        delta = log_curvature / hyper.mu**2 + curvature / hyper.eta**2
        delta[0] += self.delta_weights / hyper.nu**2
        t = curvature * (T_CURVATURE_WEIGHT / hyper.eta**2)
        return np.array([tau, delta, t])


def _field_mean(knots: Knots) -> np.ndarray:
    """Return the prior mean of a field's tau, which is zero if every axis is fully sampled.

    Along the m axes that the data sample coarsely, the spectrum falls as that of a Brownian field,
    ``|k|**-(m + 1)``.
    """
    axes = zip(np.ix_(*knots.axes), knots.sampling.nyquist, knots.grid.shape, strict=True)
    squares = [(k / nyquist) ** 2 for k, nyquist, n in axes if nyquist < n / 2]
    mean = np.zeros(knots.size)
    mean[knots.index] = -(len(squares) + 1) / 2 * np.log1p(sum(squares) / FIELD_KNEE_FRACTION**2)
    return mean
