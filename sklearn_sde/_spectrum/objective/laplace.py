"""The Laplace approximation: the uncertainty of a fitted spectrum, and the evidence for it.

Near its minimum the Hamiltonian is taken to be quadratic, so the posterior is Gaussian and its
precision is the Hessian. With the prior precision T and the Fisher information F of the data::

    log evidence = log likelihood - E - (log det(T + F) - log det T) / 2

The last term is the Occam factor, the penalty for the parameters that the data have determined.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._utils.linalg import BandedCholesky, to_band
from .hamiltonian import Hamiltonian, Spectrum, curvature_band

TYPICAL_SCALE = 2.0  # of sigma and mu, toward which tuning shrinks them
TYPICAL_SCALE_WEIGHT = 0.5  # the degrees of freedom that this prior guess counts for
RIDGE = 1e-4  # precision added to each parameter, which makes the flat prior on tau proper
BASELINE_PRECISION = 0.25  # the same for the parameters of a baseline, which are of order 1
DIFFERENCE_FACTOR = 1.01  # a variable is multiplied by this for a finite difference in its log


def curvature(hamiltonian: Hamiltonian, spectrum: Spectrum) -> np.ndarray:
    """Return the exact Hessian in ``theta.ravel()``, as a band matrix.

    It belongs to the density of ``t = tan(delta)``, so the change of variable adds
    ``log(1 + t**2)`` for each mode to the Hamiltonian.
    """
    power, total = spectrum.on_nodes
    signal = power / total
    ratio = hamiltonian.periodogram / total
    # The second derivative of w (log S + I / S) / 2 in log P.
    node_curvature = signal * (signal * ratio + (1 - signal) * (1 - ratio)) * hamiltonian.weight / 2
    band = curvature_band(spectrum, _band_at_knots(spectrum, node_curvature))

    t = spectrum.theta[:, 1]
    # The columns are independent, and only that of delta is needed.
    prior_gradient, _ = spectrum.prior.gradients(np.arctan(spectrum.theta), t, spectrum.hyper)
    # Gauss-Newton leaves out (dE/ddelta) (d2delta/dt2).
    band[0, 1::2] -= 2 * t / (1 + t**2) ** 2 * prior_gradient[:, 1]
    # The second derivative of log(1 + t**2).
    band[0, 1::2] += 2 * spectrum.prior.mode_counts * (1 - t**2) / (1 + t**2) ** 2
    return band


def log_power_variance(
    hamiltonian: Hamiltonian, spectrum: Spectrum, alone: bool = False
) -> np.ndarray:
    """Return the posterior variance of log P at each node.

    The *global* parameters, those of a baseline and the log noise level, add a few dense rows to
    the banded Hessian of theta. They are integrated out through its Schur complement.

    `alone` says that the spectrum is a baseline without any deviation at the knots. It may still
    be wrong in ways that the data just fail to show, so its variance is the geometric mean of those
    with theta fixed and with theta free.
    """
    knots = spectrum.knots
    power, total = spectrum.on_nodes
    power_jacobian, total_jacobian = _global_jacobians(spectrum)
    weighted_jacobian = total_jacobian * hamiltonian.weight / 2
    global_fisher = weighted_jacobian @ total_jacobian.T
    cross_fisher = np.repeat(knots.from_nodes @ (weighted_jacobian * power / total).T, 2, axis=0).T

    # With the global parameters fixed: var(tau + t) = var(tau) + var(t) + 2 cov(tau, t).
    precision = _posterior_precision(hamiltonian, spectrum)
    diagonal, subdiagonal = precision.inverse_band(2)
    knot_variance = diagonal[::2] + diagonal[1::2] + 2 * subdiagonal[::2]
    variance = knots.to_nodes @ np.maximum(knot_variance, 0)

    # When a global parameter changes, theta follows and cancels a part of the change in log P.
    compensation = precision.solve(cross_fisher)
    cancelled = (knots.to_nodes @ (compensation[:, ::2] + compensation[:, 1::2]).T).T
    schur_complement = global_fisher - cross_fisher @ compensation.T
    variance += _propagated_variance(schur_complement, power_jacobian - cancelled)
    if alone:
        return np.sqrt(variance * _propagated_variance(global_fisher, power_jacobian))
    return variance


def _global_jacobians(spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    """Return the derivatives of log P and of log S in the global parameters.

    Each has a column for each node, a row for each parameter of the baseline, and a last row for
    log noise, which is zero if the noise level is fixed.
    """
    power, total = spectrum.on_nodes
    rows: list[np.ndarray] = []
    if spectrum.prior.baseline is not None:
        rows.extend(spectrum.prior.baseline.jacobian(spectrum.knots.frequencies))
    power_jacobian = np.vstack([*rows, np.zeros_like(total)])
    total_jacobian = power_jacobian * (power / total)
    if spectrum.noise_prior is not None:
        total_jacobian[-1] = spectrum.noise / total
    return power_jacobian, total_jacobian


def _propagated_variance(fisher: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """Return ``diag(jacobian' (fisher + BASELINE_PRECISION I)^-1 jacobian)``.

    Negative eigenvalues of `fisher` count as zero.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(fisher)
    variances = 1 / (np.maximum(eigenvalues, 0) + BASELINE_PRECISION)
    return variances @ (eigenvectors.T @ jacobian) ** 2


def _posterior_precision(hamiltonian: Hamiltonian, spectrum: Spectrum) -> BandedCholesky:
    """Factor the exact Hessian in theta, or the expected one if that is indefinite.

    With a baseline it is always the expected one, as it is for the baseline's parameters.
    """
    if spectrum.prior.baseline is None:
        band = curvature(hamiltonian, spectrum)
        band[0] += RIDGE
        # The change of variable is not part of the minimised energy, and can make this a saddle.
        with suppress(FloatingPointError):
            return BandedCholesky(band, repair=False)
    band = curvature_band(spectrum, _band_at_knots(spectrum, hamiltonian.fisher(spectrum)))
    band[0] += RIDGE
    return BandedCholesky(band)


def degrees_of_freedom(hamiltonian: Hamiltonian, spectrum: Spectrum) -> float:
    """Return the effective number of parameters: those set by the data, and not by the prior.

    For theta this is ``trace((T + F)^-1 F)``, the derivative of ``log det(T + c F)`` in log c at
    c = 1. A baseline adds its parameters, except for the level, which tau already has.
    """
    more_data = replace(hamiltonian, weight=DIFFERENCE_FACTOR * hamiltonian.weight)
    change = _log_det(more_data, spectrum) - _log_det(hamiltonian, spectrum)
    n_effective = change / np.log(DIFFERENCE_FACTOR)
    if spectrum.prior.baseline is not None:
        n_effective += len(spectrum.prior.baseline.parameters) - 1
    return n_effective


def complexity(hamiltonian: Hamiltonian, spectrum: Spectrum) -> float:
    """Return the log likelihood less the log evidence: E plus the Occam factor, in nats."""
    prior_energy = replace(spectrum, noise_prior=None).prior_energy().value
    return prior_energy + _log_det_ratio(hamiltonian, spectrum) / 2


def occam_slope(hamiltonian: Hamiltonian, spectrum: Spectrum) -> float:
    """Return the Occam factor's derivative in log noise.

    It is negative, since noisier data determine fewer parameters.
    """
    noisier = replace(spectrum, noise=DIFFERENCE_FACTOR * spectrum.noise)
    change = _log_det(hamiltonian, noisier) - _log_det(hamiltonian, spectrum)
    return change / np.log(DIFFERENCE_FACTOR) / 2


def tune_hyperpriors(
    hamiltonian: Hamiltonian, spectrum: Spectrum, names: tuple[str, ...]
) -> Spectrum:
    """Update the scales in `names`, "sigma" or "mu" or both, to increase the evidence.

    This is one step of MacKay's fixed-point iteration, shrunk toward `TYPICAL_SCALE`. For the
    function f that a scale governs, and the number gamma of its effective parameters::

        scale**2 = f' L f / gamma
    """
    log_det_ratio = _log_det_ratio(hamiltonian, spectrum)
    tau, t = spectrum.theta.T
    governed = {"sigma": tau - spectrum.prior.mean, "mu": np.arctan(t)}
    tuned = {}
    for name in names:
        # gamma is the derivative of the log determinants' difference in log(scale**2).
        wider = spectrum.hyper._replace(**{name: getattr(spectrum.hyper, name) * DIFFERENCE_FACTOR})
        change = _log_det_ratio(hamiltonian, replace(spectrum, hyper=wider)) - log_det_ratio
        n_effective = max(change / np.log(DIFFERENCE_FACTOR**2), 0)
        penalty = governed[name] @ (spectrum.prior.log_curvature @ governed[name])
        shrunk_penalty = penalty + TYPICAL_SCALE_WEIGHT * TYPICAL_SCALE**2
        tuned[name] = float(np.sqrt(shrunk_penalty / (n_effective + TYPICAL_SCALE_WEIGHT)))
    return replace(spectrum, hyper=spectrum.hyper._replace(**tuned))


def _log_det_ratio(hamiltonian: Hamiltonian, spectrum: Spectrum) -> float:
    """Return ``log det(T + F) - log det T``, which is twice the Occam factor."""
    no_data = replace(hamiltonian, weight=np.zeros_like(hamiltonian.weight))
    return _log_det(hamiltonian, spectrum) - _log_det(no_data, spectrum)


def _log_det(hamiltonian: Hamiltonian, spectrum: Spectrum) -> float:
    """Return ``log det(T + F)``, with F approximated by its row sums at the knots."""
    fisher = spectrum.knots.from_nodes @ hamiltonian.fisher(spectrum)
    band = curvature_band(spectrum, fisher[None])
    band[0] += RIDGE
    return BandedCholesky(band).log_det


def _band_at_knots(spectrum: Spectrum, node_curvature: np.ndarray) -> np.ndarray:
    """Turn a diagonal Hessian at the nodes into a band matrix at the knots."""
    knots = spectrum.knots
    return to_band(knots.from_nodes @ sparse.diags_array(node_curvature) @ knots.to_nodes)
