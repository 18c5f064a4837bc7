"""The Laplace approximation: uncertainty of the spectrum, and its evidence."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._utils.linalg import BandedCholesky, to_band
from .hamiltonian import Hamiltonian, Spectrum, curvature_band

TYPICAL_SCALE = 2.0  # of sigma and mu, where the data have nothing to say
TYPICAL_WEIGHT = 0.5  # of that value, in parameters
RIDGE = 1e-4  # prior precision of each tau, which makes its flat prior a proper one
BASELINE_PRECISION = 0.25  # the same for the parameters of a baseline, which are of order 1


def curvature(hamiltonian: Hamiltonian, spectrum: Spectrum) -> np.ndarray:
    """Return the exact Hessian in ``theta.ravel()``, as a band matrix.

    It is that of the density of ``t = tan(delta)``, so the Jacobian's
    ``log(1 + t**2)`` for each mode is added to the Hamiltonian.
    """
    power, total = spectrum.on_nodes
    share, ratio = power / total, hamiltonian.periodogram / total
    data = share * (share * ratio + (1 - share) * (1 - ratio)) * hamiltonian.weight / 2
    band = curvature_band(spectrum, _through_nodes(spectrum, data))
    t = spectrum.theta[:, 1]
    pull = spectrum.prior.gradients(np.arctan(spectrum.theta), t, spectrum.hyper)[0][:, 1]
    band[0, 1::2] -= 2 * t / (1 + t**2) ** 2 * pull
    band[0, 1::2] += 2 * spectrum.prior.counts * (1 - t**2) / (1 + t**2) ** 2
    return band


def log_power_variance(
    hamiltonian: Hamiltonian, spectrum: Spectrum, alone: bool = False
) -> np.ndarray:
    """Return the posterior variance of log P at each node.

    The log noise level and a baseline's parameters border the band matrix, and are integrated
    out. A baseline that stands `alone` may still be wrong in ways that the data just fail to
    show. Its variance is put halfway, in the logarithm, to that with the spline left free.
    """
    knots, baseline = spectrum.knots, spectrum.prior.baseline
    power, total = spectrum.on_nodes
    direct = np.vstack([*(baseline.jacobian(knots.frequencies) if baseline else []), 0 * total])
    slopes = direct * (power / total)
    if spectrum.noise_prior is not None:
        slopes[-1] = spectrum.noise / total
    weighted = slopes * hamiltonian.weight / 2
    fisher = weighted @ slopes.T
    cross = np.repeat(knots.from_nodes @ (weighted * power / total).T, 2, axis=0).T
    factor = _posterior(hamiltonian, spectrum, expected=baseline is not None)
    response = factor.solve(cross)
    effect = direct - (knots.to_nodes @ (response[:, ::2] + response[:, 1::2]).T).T
    diagonal, below = factor.inverse_band(2)
    variance = knots.to_nodes @ np.maximum(diagonal[::2] + diagonal[1::2] + 2 * below[::2], 0)
    variance += _spread(fisher - cross @ response.T, effect)
    return np.sqrt(variance * _spread(fisher, direct)) if alone else variance


def _spread(fisher: np.ndarray, effect: np.ndarray) -> np.ndarray:
    """Return the variance that parameters with this information cause, through `effect`."""
    values, vectors = np.linalg.eigh(fisher)
    return (1 / (np.maximum(values, 0) + BASELINE_PRECISION)) @ (vectors.T @ effect) ** 2


def _posterior(hamiltonian: Hamiltonian, spectrum: Spectrum, expected: bool) -> BandedCholesky:
    """Factor the exact curvature, or else the expected one."""
    if not expected:
        band = curvature(hamiltonian, spectrum)
        band[0] += RIDGE
        # The Jacobian is not part of the minimised energy, and can make this a saddle.
        with suppress(FloatingPointError):
            return BandedCholesky(band, repair=False)
    band = curvature_band(spectrum, _through_nodes(spectrum, hamiltonian.fisher(spectrum)))
    band[0] += RIDGE
    return BandedCholesky(band)


def degrees_of_freedom(hamiltonian: Hamiltonian, spectrum: Spectrum) -> float:
    """Return the number of parameters that the data, and not the prior, have set."""
    # The trace of (curvature^-1 fisher) is the slope of the log determinant.
    more = replace(hamiltonian, weight=1.01 * hamiltonian.weight)
    change = _factor(more, spectrum).log_det - _factor(hamiltonian, spectrum).log_det
    baseline = spectrum.prior.baseline
    return change / np.log(1.01) + (len(baseline.parameters) - 1 if baseline else 0)


def complexity(hamiltonian: Hamiltonian, spectrum: Spectrum) -> float:
    """Return the nats by which the evidence falls short of the likelihood.

    They are the prior's energy plus the Occam factor.
    """
    energy = replace(spectrum, noise_prior=None).prior_energy()[0]
    return energy + _occam(hamiltonian, spectrum) / 2


def occam_slope(hamiltonian: Hamiltonian, spectrum: Spectrum) -> float:
    """Return the Occam factor's slope in log noise: more noise leaves less to be fitted."""
    noisier = replace(spectrum, noise=1.01 * spectrum.noise)
    change = _factor(hamiltonian, noisier).log_det - _factor(hamiltonian, spectrum).log_det
    return change / np.log(1.01) / 2


def retune(hamiltonian: Hamiltonian, spectrum: Spectrum, names: tuple[str, ...]) -> Spectrum:
    """Move "sigma", "mu" or both one step of MacKay's iteration up the evidence."""
    occam = _occam(hamiltonian, spectrum)
    tau, t = spectrum.theta.T
    fields = {"sigma": tau - spectrum.prior.mean, "mu": np.arctan(t)}
    tuned = {}
    for name in names:
        looser = spectrum.hyper._replace(**{name: getattr(spectrum.hyper, name) * 1.01})
        change = _occam(hamiltonian, replace(spectrum, hyper=looser)) - occam
        freedom = max(change / np.log(1.01**2), 0)
        roughness = fields[name] @ (spectrum.prior.log_curvature @ fields[name])
        square = (roughness + TYPICAL_WEIGHT * TYPICAL_SCALE**2) / (freedom + TYPICAL_WEIGHT)
        tuned[name] = float(np.sqrt(square))
    return replace(spectrum, hyper=spectrum.hyper._replace(**tuned))


def _occam(hamiltonian: Hamiltonian, spectrum: Spectrum) -> float:
    """Return the log determinant of the prior's covariance over the posterior's."""
    no_data = replace(hamiltonian, weight=0 * hamiltonian.weight)
    return _factor(hamiltonian, spectrum).log_det - _factor(no_data, spectrum).log_det


def _factor(hamiltonian: Hamiltonian, spectrum: Spectrum) -> BandedCholesky:
    fisher = spectrum.knots.from_nodes @ hamiltonian.fisher(spectrum)
    band = curvature_band(spectrum, fisher[None])
    band[0] += RIDGE
    return BandedCholesky(band)


def _through_nodes(spectrum: Spectrum, diagonal: np.ndarray) -> np.ndarray:
    """Turn a diagonal curvature at the nodes into a band matrix at the knots."""
    knots = spectrum.knots
    return to_band(knots.from_nodes @ sparse.diags_array(diagonal) @ knots.to_nodes)
