"""A model that was fitted on a grid, carried on to the times between its cells.

A grid shows each frequency together with its aliases. Those get the power of a random walk
that ends at the spectrum's own level, so a rough series stays rough and a smooth one smooth.
"""

from dataclasses import replace

import numpy as np

from .._core.coherence import Coherence
from .._core.factors import Relation
from .._core.grid import Grid
from .spectrum import SpectrumModel

TOP = 0.1  # share of the modes that tell the level at the Nyquist frequency
# A grid can hardly tell noise from a rough field, and close rows would be trusted too far if it
NOISE_SHARE = 1 / 3  # found none. So this share of the spectrum's floor counts as noise.


def refined(model: SpectrumModel, factor: int) -> SpectrumModel:
    """Return a series' model on cells that are so many times shorter."""
    geometry, grid = model.geometry, Grid((factor * model.grid.size,))
    (step,), (length,) = geometry.spacing, geometry.window
    density, white = model.psd / model.grid.multiplicity, 0.0
    if model.noise_variance and not geometry.rate:
        white = max(
            NOISE_SHARE * density.min() - (1 - NOISE_SHARE) * model.noise_variance * step, 0
        )
    density, rest = _unfolded(density - white, model.grid.size, factor)
    return replace(
        model,
        geometry=replace(geometry, window=(factor * length,), spacing=(step / factor,)),
        grid_shape=grid.shape,
        psd=density * grid.multiplicity,
        noise_variance=model.noise_variance + (white + rest) / step,
    )


def refined_relation(relation: Relation | None, factor: int) -> Relation | None:
    if relation is None:
        return None
    if isinstance(relation, Coherence):
        return carried_on(relation, factor)
    spectra = [factor * _unfolded(row, relation.size, factor)[0] for row in relation.spectra]
    return relation._replace(spectra=np.array(spectra), size=factor * relation.size)


def carried_on(coherence: Coherence, factor: float) -> Coherence:
    """Return a coherence on shorter cells. Beyond the old ones, only what has no lag goes on."""
    starts, matrices = coherence
    if factor <= 1:
        return coherence
    beyond = matrices[starts >= starts[-1] / 2].real.mean(axis=0)
    return Coherence(np.append(starts, 0.5) / factor, np.concatenate([matrices, [beyond]]))


def _unfolded(density: np.ndarray, n: int, factor: int) -> tuple[np.ndarray, float]:
    """Share a density among its aliases. Also return the variance beyond even those, per cell."""
    k = np.arange(factor * n // 2 + 1)
    source, is_alias = np.minimum(k % n, -k % n), 2 * k > n
    level = np.median(density[-1 - int(TOP * len(density)) :])
    frequency = k[is_alias] / n
    aliases = np.minimum(level, density[source[is_alias]] * np.sin(np.pi * frequency) ** 2)
    aliases /= (np.pi * frequency) ** 2
    # The same sum over all further aliases, of which there are two for each whole frequency.
    rest = (
        np.minimum(level, density * np.sin(np.pi * k[~is_alias] / n) ** 2) * 4 / np.pi**2 / factor
    )
    own = density - np.bincount(source[is_alias], aliases, len(density)) - rest
    return np.append(np.maximum(own, density / 4), aliases), float(rest.mean())
