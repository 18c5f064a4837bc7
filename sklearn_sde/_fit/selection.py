"""Which of the proposed lines earn their place by the evidence."""

from typing import NamedTuple

import numpy as np

from .hamiltonian import Hamiltonian, Spectrum
from .knots import Knots, nearest
from .laplace import complexity
from .lines import LineSearch
from .optimize import descend
from .prior import Prior

# Gaps and padding spread a line's gain over modes that the tangent Hamiltonian takes as
# independent, so it understates the evidence by some nats.
ALLOWANCE = 1.0
PARAMETERS = 6  # a line's frequency, amplitude and phase, and as many for a plain continuum


class Moments(NamedTuple):
    """a and q, with the spectrum under which they were computed."""

    spectrum: Spectrum
    a: np.ndarray
    q: np.ndarray


def add_lines(
    search: LineSearch,
    moments: Moments,
    spectrum: Spectrum,
    hamiltonian: Hamiltonian,
    tolerance: float,
) -> tuple[Spectrum, Hamiltonian, float]:
    """Refit with knots at new lines, and keep those that raise the evidence.

    `spectrum` minimises `hamiltonian`. Return both anew, and the nats gained.
    """
    spectrum, hamiltonian, gain = _select(search, moments, spectrum, hamiltonian, tolerance)
    old, power = spectrum.knots, moments.a * moments.spectrum.total
    if not np.array_equal(lines := search.recentred(old.lines, power), old.lines):
        prior = Prior(Knots(old.grid, lines, sampling=old.sampling), spectrum.prior.derivative)
        hamiltonian = Hamiltonian.tangent(moments.spectrum.on(prior), moments.a, moments.q)
        spectrum, more = descend(hamiltonian, spectrum.on(prior).without_delta(), tolerance)
        gain += more
    spectrum, more = search.lift(spectrum, moments.spectrum.total, moments.a, moments.q)
    return spectrum, hamiltonian, gain + more


def _select(
    search: LineSearch,
    moments: Moments,
    spectrum: Spectrum,
    hamiltonian: Hamiltonian,
    tolerance: float,
) -> tuple[Spectrum, Hamiltonian, float]:
    before, a, q = moments
    doubtful, proven = search.propose(a * before.total, q, spectrum)
    new = np.array(sorted(doubtful + proven), int)
    while len(new):
        old = spectrum.knots
        knots = Knots(old.grid, [*old.lines, *new], sampling=old.sampling, fine=old.fine)
        prior = Prior(knots, spectrum.prior.derivative)
        finer, start = Hamiltonian.tangent(before.on(prior), a, q), spectrum.on(prior)
        # Near a line tau does the work, and takes over what delta had done.
        trial = descend(finer, start.without_delta(), tolerance)[0]
        saved = finer.misfit(start.on_nodes[1]) - finer.misfit(trial.on_nodes[1])
        earned = np.isin(new, proven)
        if not earned.all():
            # Each term of the evidence belongs to a frequency, and so to the nearest line.
            k = np.concatenate([knots.nodes[0], knots.positive, spectrum.knots.positive])
            terms = [saved, -complexity(finer, trial), complexity(hamiltonian, spectrum)]
            evidence = np.bincount(nearest(new, k), np.concatenate(terms), len(new))
            earned |= evidence > _overfit(finer.weight.sum()) - ALLOWANCE
        if earned.all():
            return trial, finer, abs(float(saved.sum()))
        new = new[earned]
    return spectrum, hamiltonian, 0.0


def _overfit(n_values: float) -> float:
    """Return the nats that few values give a line for nothing, as in Hurvich and Tsai's AICc."""
    return PARAMETERS * (PARAMETERS + 1) / max(n_values - PARAMETERS - 1, 1)
