"""The fit to readings that give no picture of the field, such as differences.

Their noise can pass for a part of the field: summed up, white differences are a random walk.
The rounds hardly move along such a ridge, so the fit starts from both of its ends.
"""

from dataclasses import replace

import numpy as np

from .._gp.kernel import Kernel
from .._gp.observations import Observations
from .._gp.process import condition
from .laplace import occam_factor
from .loop import Fit, Settings, fit_spectrum
from .response import FIRST_SHARE, mean_square

FOUND = 4.0  # nats by which a fit must beat noise alone; by chance, one in eight does


def fit_unplaced(data: Observations, settings: Settings) -> Fit:
    """Start from little noise and from much, and return the fit with more evidence."""
    quiet = fit_spectrum(data, settings)
    least = settings.blind_share * mean_square(data) / data.gain
    if settings.noise is not None or quiet.spectrum.noise < least / 10:  # the data do tell
        return quiet
    noisy = fit_spectrum(data, replace(settings, blind_share=FIRST_SHARE))
    likelihood = _log_likelihood(data, settings, noisy)
    # The evidence would rather have no field at all than a random walk.
    if likelihood < _noise_alone(data) + FOUND:
        return quiet
    rival = _log_likelihood(data, settings, quiet) - _complexity(quiet)
    return noisy if likelihood - _complexity(noisy) > rival else quiet


def _log_likelihood(data: Observations, settings: Settings, fit: Fit) -> float:
    spectrum, grid = fit.spectrum, fit.spectrum.knots.grid
    covariance = Kernel(grid, spectrum.total)
    posterior = condition(
        data.on(grid), covariance, settings.solver, settings.seed, noise=spectrum.noise
    )
    return posterior.log_likelihood()


def _complexity(fit: Fit) -> float:
    """Return the nats by which the evidence falls short of the likelihood."""
    spectrum = replace(fit.spectrum, noise_prior=None)
    return spectrum.prior_energy()[0] + occam_factor(fit.hamiltonian, spectrum)


def _noise_alone(data: Observations) -> float:
    """Return the log likelihood of white noise and the readings' own error bars."""
    squares = np.concatenate([part.readings**2 for part in data.parts])
    own = np.concatenate([np.zeros(part.n_observed) + part.reading_variance for part in data.parts])
    variance = own + max(np.mean(squares - own), 1e-6 * squares.mean())
    return -float(np.sum(squares / variance + np.log(2 * np.pi * variance))) / 2
