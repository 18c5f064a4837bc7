"""Whether the lowest level of a spectrum is white noise."""

from dataclasses import replace

import numpy as np

from .doubt import Doubt
from .hamiltonian import Hamiltonian, NoisePrior, Spectrum
from .laplace import occam_factor
from .optimize import descend

NOISE_QUANTILE = 0.1  # of the total spectrum, which is taken as its white floor
NOISE_PRECISION = 300.0  # with which the log noise level is held near that floor
LEAST_NOISE = 1e-4  # of the spectrum's lowest point
NOISE_PRICE = 1.0  # nats, since that prior has seen the data


def choose_noise(
    spectrum: Spectrum, hamiltonian: Hamiltonian, tolerance: float, judge: bool
) -> tuple[Spectrum, Doubt]:
    """Refit with white noise, and keep it if the evidence prefers that to running on.

    `spectrum` has no noise, and minimises `hamiltonian`. Without `judge`, noise is kept.
    """
    noisy = _split(spectrum, hamiltonian, tolerance)
    knots = spectrum.knots
    if not judge:
        return noisy, Doubt()
    # Data on a coarser lattice do not show how the spectrum ends, and a field's softer
    # prior follows a plateau as readily as a slope.
    if knots.grid.ndim > 1 or knots.sampling.n_aliases(knots.grid) > 1:
        return noisy, Doubt.of(0.0, margin=0.0)
    margin = _cost(hamiltonian, spectrum) - _cost(hamiltonian, noisy) - NOISE_PRICE
    if margin > 0:
        return noisy, Doubt.of(0.0, margin)
    return spectrum, Doubt.of(noisy.noise, margin)


def with_least_noise(spectrum: Spectrum) -> Spectrum:
    """Give a spectrum without noise a trace of it, so that one may divide by its level."""
    return replace(spectrum, noise=LEAST_NOISE * float(spectrum.on_nodes[1].min()))


def lowest(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the level below which a spectrum's lowest tenth lies."""
    order = np.argsort(values)
    share = np.cumsum(weights[order]) / weights.sum()
    return float(values[order[np.searchsorted(share, NOISE_QUANTILE)]])


def _split(spectrum: Spectrum, hamiltonian: Hamiltonian, tolerance: float) -> Spectrum:
    """Call the white floor of the spectrum noise, and refit.

    The likelihood cannot tell noise from a flat tail of P, so a prior holds it there.
    """
    total = spectrum.on_nodes[1]
    knots = spectrum.knots
    noise = lowest(total, hamiltonian.weight)
    # Data on a coarser lattice see the sum over its aliases. Whatever their lowest level
    # holds beyond the spectrum that runs on may be noise, shared among those.
    running_on = min(lowest(total, knots.node_counts), noise)
    noise = running_on + (noise - running_on) / knots.sampling.n_aliases(knots.grid)
    theta = spectrum.theta.copy()
    theta[:, 0] += np.log(np.maximum(1 - noise * np.exp(-spectrum.log_power.clip(-100)), 0.1))
    prior = NoisePrior(noise, NOISE_PRECISION)
    start = replace(spectrum, theta=theta, noise=noise, noise_prior=prior)
    return descend(hamiltonian, start, tolerance)[0]


def _cost(hamiltonian: Hamiltonian, spectrum: Spectrum) -> float:
    """Return the negative log evidence, less a constant."""
    return hamiltonian(spectrum)[0] + occam_factor(hamiltonian, spectrum)
