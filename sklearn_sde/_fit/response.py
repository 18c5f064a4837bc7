"""The start and the noise level of a fit through a response.

The spectrum's white part stands for noise with covariance ``R R'``, which the tangent
Hamiltonian fits together with the field. What white readings differ from that by enters
each round as a prior on the level, so that the gradient is the marginal likelihood's.
"""

from dataclasses import replace

import numpy as np

from .._gp.observations import Observations
from .hamiltonian import Hamiltonian, NoisePrior, Spectrum
from .knots import Knots
from .noise import lowest

FIRST_SHARE = 0.7  # of the first look's floor, which starts as noise; it falls more readily
DAMPING = 0.5  # least precision with which a round holds the log noise level where it is
LEAST_NOISE = 1e-10


def blind_look(data: Observations, knots: Knots, share: float) -> Hamiltonian:
    """Stand in for the first look with a rough field that gives this share of the variance."""
    grid = data.grid
    squares = sum((k / n) ** 2 for k, n in zip(np.ix_(*knots.nodes), grid.shape, strict=True))
    shape = np.ravel(squares + 4 / max(grid.shape) ** 2) ** (-(grid.ndim + 1) / 2)
    white = np.random.default_rng(0).standard_normal((4, *grid.shape))
    simulated = data.parts[0].observe(grid.filter(white, np.sqrt(knots.spread_nodes(shape))))
    level = share * mean_square(data) / (np.mean(simulated**2) or 1.0)
    return Hamiltonian(np.maximum(knots.node_counts, 1e-12), level * shape)


def with_first_noise(
    spectrum: Spectrum, rough: Hamiltonian, data: Observations, blind_share: float
) -> Spectrum:
    """Give noise to a spectrum that was fitted to the first look without any."""
    if data.is_sketched:
        noise = FIRST_SHARE * lowest(spectrum.on_nodes[1], rough.weight)
    else:
        noise = blind_share * mean_square(data) / data.gain
    return replace(spectrum, noise=noise, noise_prior=NoisePrior(noise, DAMPING))


def held(
    spectrum: Spectrum, slope: float, curvature: float, least: float = LEAST_NOISE
) -> Spectrum:
    """Give the log noise level the prior that has this slope and curvature where it is."""
    if spectrum.noise <= least:  # and it would gain the same in each round by falling again
        return replace(spectrum, noise=least, noise_prior=None)
    return replace(spectrum, noise_prior=pull(spectrum.noise, slope, curvature))


def pull(noise: float, slope: float, curvature: float) -> NoisePrior:
    precision = max(curvature, abs(slope) / 2) + DAMPING
    return NoisePrior(noise * float(np.exp(-slope / precision)), precision)


def mean_square(data: Observations) -> float:
    return sum(float(part.readings @ part.readings) for part in data.parts) / data.n_observed
