"""The noise level where a response hardly tells it from a flat tail of the field's spectrum.

That is so for block means. `curvature` says how well the readings do tell, in nats. It is
infinite where the noise is known.
"""

from dataclasses import replace

import numpy as np

from .doubt import Doubt
from .hamiltonian import Hamiltonian, Spectrum
from .laplace import occam_slope

# Nats for each e-fold of the field's share of the data. The evidence alone would rather drop a
# rough field, and with it the error bars.
FIELD_WEIGHT = 1.0
LEAST_SHARE = 0.2  # below which that pull grows no more
# A field is found if it explains so many times the root of the number of values, which is twice
# the scatter of noise alone, or if it anywhere towers so high over the noise.
DETECTED, TOWERING = 2.5, 100.0
EVEN_SPLIT = 0.5  # of the white level, which is the field's if nothing speaks for either


def judged(
    hamiltonian: Hamiltonian, spectrum: Spectrum, slope: float, curvature: float
) -> tuple[float, float]:
    """Add the Occam factor and a prior on the field's share to the terms in log noise."""
    power, total = spectrum.on_nodes
    share = max(float(np.average(power / total, weights=hamiltonian.weight)), LEAST_SHARE)
    pull = FIELD_WEIGHT * (1 - share) / share / (1 + curvature)
    return slope + occam_slope(hamiltonian, spectrum) + pull, curvature + pull / share


def noise_doubt(curvature: float) -> Doubt:
    """Return the doubt whether there is any noise, and not only fine structure of the field."""
    return Doubt(0.0, EVEN_SPLIT / (1 + curvature) ** 2)


def with_some_field(hamiltonian: Hamiltonian, spectrum: Spectrum, curvature: float) -> Spectrum:
    """Where all passed for noise, give the field as much as the readings cannot rule out."""
    (power, total), count = spectrum.on_nodes, hamiltonian.weight.sum()
    explained = hamiltonian.weight @ (power / total)
    if explained >= DETECTED * np.sqrt(count) or power.max() > TOWERING * spectrum.noise:
        return spectrum
    share = min(1 / (1 + curvature), EVEN_SPLIT)
    # Even beside known noise, a field may hide in the scatter of the readings' variance.
    white = max(share, np.sqrt(2 / max(count, 2))) * spectrum.noise
    return replace(spectrum, floor=spectrum.floor + white, noise=(1 - share) * spectrum.noise)
