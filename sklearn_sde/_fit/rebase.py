"""Whether a baseline serves better than a random walk as the mean of a series' prior."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .contest import Contest, Winner
from .doubt import Doubt
from .hamiltonian import Hamiltonian, NoisePrior, Spectrum
from .knots import Knots, nearest
from .laplace import complexity
from .lines import SHARE_WINDOW
from .noise import lowest
from .optimize import descend
from .prior import FLANK, Prior
from .selection import Moments
from .whittle import Whittle

FEWEST_VALUES = 100  # fewer cannot overrule the walk, whose straight lines are a safe fill
SUMMIT, CORE = 1.5, 4.5  # half widths of a line, in modes; the baseline does not see the core
COMB = 5  # so many sharp lines vouch for the weaker ones
NOISE_PRECISION = 10.0  # with which the log noise level is held near the baseline's
SLOW = 1 / 50  # cycles per sample, below which a few coefficients cannot shape a spectrum
HEAD_START = 4.0  # nats for a baseline, since the moments were taken under its rival
SURE = 2.0  # nats by which a baseline alone must win, for the rest to be dropped


class Proposal(NamedTuple):
    """A spectrum round a baseline, with the Hamiltonian that it minimises."""

    spectrum: Spectrum
    hamiltonian: Hamiltonian
    doubt: Doubt


def can_rebase(knots: Knots) -> bool:
    """Tell whether the data are a series that shows enough of every frequency."""
    sampling, grid = knots.sampling, knots.grid
    return grid.ndim == 1 and sampling.n_values >= FEWEST_VALUES and sampling.n_aliases(grid) == 1


def rebase(
    moments: Moments,
    spectrum: Spectrum,
    hamiltonian: Hamiltonian,
    noise: float | None,
    tolerance: float,
) -> Proposal | None:
    """Choose a baseline, and fit the spectrum round it. Return None unless that is an advance.

    `spectrum` minimises `hamiltonian`. A `noise` of None is learned.
    """
    old, baseline = spectrum.knots, spectrum.prior.baseline
    knots, fine = old, hamiltonian
    if baseline is None:
        knots = old.refined()
        fine = _tangent(moments, knots)
    smooth = _total_at(spectrum, knots)
    whittle, winner, lines = _hold_contest(knots, fine, smooth, spectrum, noise)
    if winner is None:
        return None
    # A line pays for its frequency, which the evidence takes as given.
    unit_price = np.log(old.sampling.n_values) / 2
    own_cost = 2 * unit_price * (len(old.lines) - len(lines))
    if baseline is None:
        own_cost += complexity(hamiltonian, spectrum).sum()
        fast = replace(whittle, weight=whittle.weight * (whittle.at.f > SLOW))
        if fast.misfit(winner.fit.total) + winner.price > fast.misfit(smooth) + own_cost:
            return None
    elif not own_cost and _is_as_good(whittle, spectrum, winner, tolerance):
        return None

    prior = spectrum.prior
    if len(lines) < len(old.lines):
        fewer = Knots(old.grid, lines, sampling=old.sampling, fine=True)
        prior, fine = Prior(fewer, prior.derivative), _tangent(moments, fewer)
    prior = prior.around(winner.fit.shape, knots if prior is spectrum.prior else None)
    trial = descend(fine, _start(spectrum, prior, winner, noise is None), 5 * tolerance)[0]
    if baseline is None:
        terms = complexity(fine, trial)
        cost = terms.sum() + winner.price + _misfit(moments, trial)
        # Where the baseline alone will do, the evidence does not charge for the rest.
        rest = terms[_distance(prior.knots.positive, prior.knots) > FLANK].sum() - 2 * unit_price
        cost -= max(rest - (winner.fit.misfit - whittle.misfit(_total_at(trial, knots))), 0)
        if cost - HEAD_START > own_cost + _misfit(moments, spectrum):
            return None
    return Proposal(trial, fine, winner.doubt)


def baseline_alone(spectrum: Spectrum, hamiltonian: Hamiltonian) -> Spectrum | None:
    """Return the baseline without the rest, if the evidence clearly prefers that."""
    knots, baseline = spectrum.knots, spectrum.prior.baseline
    if baseline is None or len(knots.lines):
        return None
    weight = hamiltonian.weight * (knots.nodes[0] > 0)
    whittle = Whittle(knots.frequencies, weight, hamiltonian.periodogram, spectrum.floor)
    alone = whittle.fit(baseline, spectrum.noise, learn=spectrum.noise_prior is not None)
    # Both have a free level, which the evidence charges at about twice Schwarz's price.
    rest = complexity(hamiltonian, spectrum).sum() - np.log(knots.sampling.n_values)
    if alone.misfit + SURE > whittle.misfit(spectrum.on_nodes[1]) + rest:
        return None
    prior = spectrum.prior.around(alone.shape)
    theta = np.column_stack([prior.mean, 0 * prior.mean])
    return replace(spectrum, prior=prior, theta=theta, noise=alone.noise)


def _hold_contest(
    knots: Knots, fine: Hamiltonian, smooth: np.ndarray, spectrum: Spectrum, noise: float | None
) -> tuple[Whittle, Winner | None, np.ndarray]:
    """Return the continuum's likelihood, its best baseline, and the lines that are still needed."""
    lines, floor = knots.lines, spectrum.floor
    whittle, contest = _continuum(knots, fine, smooth, floor, lines)
    plain = contest.autoregression()
    # A broad peak may have been taken for a line, but not once there is a baseline.
    # The fit runs a line on through gaps and padding, which makes it so much higher.
    share = knots.sampling.n_values / knots.grid.size
    sharp = _sharp(knots, min(share, 1) * fine.periodogram / plain.total)
    if spectrum.prior.baseline is None and len(sharp) < min(len(lines), COMB):
        lines = sharp
        whittle, contest = _continuum(knots, fine, smooth, floor, lines)
        plain = contest.autoregression()
    low = plain.total <= lowest(plain.total, knots.node_counts)
    clarity = fine.weight[low].sum() / knots.node_counts[low].sum() / share
    return whittle, contest.winner(plain, noise, float(np.clip(clarity, 0.1, 1))), lines


def _continuum(
    knots: Knots, fine: Hamiltonian, smooth: np.ndarray, floor: float, lines: np.ndarray
) -> tuple[Whittle, Contest]:
    """Return the likelihood that leaves out these lines and the mean, and its contest."""
    k, counts = knots.nodes[0], np.maximum(knots.node_counts, 1e-12)
    clear = (_distance(k, knots, lines) > CORE) & (k > 0)
    clear |= not clear.any()
    # Probes make each node's weight noisy.
    density = fine.weight / counts
    power = fine.periodogram * density / ndimage.uniform_filter1d(density, SHARE_WINDOW).clip(1e-12)
    power = np.where(clear, power, np.interp(k, k[clear], smooth[clear])) + floor
    whittle = Whittle(knots.frequencies, fine.weight * clear, fine.periodogram + floor, floor)
    return whittle, Contest(whittle, power * counts / counts.sum(), smooth)


def _sharp(knots: Knots, ratio: np.ndarray) -> np.ndarray:
    """Return the lines at which the periodogram, over a continuum, is too high for chance."""
    k, heights = knots.nodes[0], np.zeros(len(knots.lines))
    summit = _distance(k, knots) <= SUMMIT
    np.maximum.at(heights, nearest(knots.lines, k[summit]), ratio[summit])
    # The largest of n exponentials is about log(n).
    return knots.lines[heights > np.log(knots.sampling.n_values) + 1]


def _is_as_good(whittle: Whittle, spectrum: Spectrum, winner: Winner, tolerance: float) -> bool:
    """Tell whether a spectrum's present baseline is about the one that has won."""
    assert spectrum.prior.baseline is not None
    if (spectrum.noise > 0) != (winner.fit.noise > 0):
        return False
    present = whittle.evaluate(spectrum.prior.baseline, spectrum.noise)
    return abs(present.misfit - winner.fit.misfit) < max(10 * tolerance, 2)


def _start(spectrum: Spectrum, prior: Prior, winner: Winner, learn: bool) -> Spectrum:
    """Return the baseline, with the old spectrum's lines on it."""
    k, noise = prior.knots.positive, winner.fit.noise
    peaks = np.maximum(prior.mean, np.interp(k, spectrum.knots.positive, spectrum.log_power))
    tau = np.where(_distance(k, prior.knots) <= CORE, peaks, prior.mean)
    held = NoisePrior(noise, NOISE_PRECISION) if learn and noise else None
    theta = np.column_stack([tau, 0 * tau])
    return replace(spectrum, prior=prior, theta=theta, noise=noise, noise_prior=held)


def _tangent(moments: Moments, knots: Knots) -> Hamiltonian:
    """Return the tangent Hamiltonian on nodes that need not resolve the moments' spectrum."""
    weight = np.maximum(knots.gather(moments.q), 1e-12)
    periodogram = knots.gather(moments.a * moments.spectrum.total) / weight
    return Hamiltonian(weight, np.maximum(periodogram, 1e-30))


def _misfit(moments: Moments, spectrum: Spectrum) -> float:
    """Return the tangent Hamiltonian's data term, summed mode by mode."""
    ratio = moments.spectrum.total / spectrum.total
    return float(spectrum.knots.grid.total(moments.a * ratio - moments.q * np.log(ratio))) / 2


def _total_at(spectrum: Spectrum, knots: Knots) -> np.ndarray:
    return np.exp(np.interp(knots.nodes[0], spectrum.knots.nodes[0], np.log(spectrum.on_nodes[1])))


def _distance(k: np.ndarray, knots: Knots, lines: np.ndarray | None = None) -> np.ndarray:
    """Return the distance from the nearest line, in the unit of a line's width."""
    lines = knots.lines if lines is None else lines
    if not len(lines):
        return np.full(len(k), np.inf)
    return np.abs(k - lines[nearest(lines, k)]) / knots.sampling.line_unit
