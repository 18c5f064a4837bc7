"""The outer loop: from data to the spectrum that minimises the marginal Hamiltonian."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .covariance import Circulant
from .data import Data
from .grid import power
from .hamiltonian import Hamiltonian, NoisePrior, Spectrum
from .knots import Knots, nearest
from .laplace import complexity, retune
from .lines import LineSearch, Y
from .optimize import descend
from .posterior import Posterior
from .prior import Hyperpriors, Prior
from .solvers import condition
from .start import align_padding, carry_lines, periodogram, rough_levels

Z = dict(quantile=0.1,split=.005,acc=2.0, np=300)
# The least power, over the data's variance, that the solvers resolve.
SERIES_FLOOR, FIELD_FLOOR = 1e-9, 1e-6
JOINT_FLOOR = 1e-2  # over the noise level; the joint Hamiltonian is unbounded without


@dataclass(frozen=True)
class Settings:
    """The estimator's parameters, for standardised data."""

    hyper: Hyperpriors
    tuned: tuple[str, ...] = ()  # the hyperpriors that the evidence chooses
    noise: float | None = None
    lines: bool = True
    solver: str = "auto"
    method: str = "marginal"
    derivative: str = "finite_difference"
    max_iter: int = 100
    tol: float = 0.005
    seed: int = 0
    report: Callable[[float], None] = lambda gain: None


class Fit(NamedTuple):
    """A fitted spectrum, and how the rounds went."""

    spectrum: Spectrum
    hamiltonian: Hamiltonian  # the one minimised in the last round
    gains: list[float]  # nats, for each round
    converged: bool
    solves_converged: bool


def fit_spectrum(data: Data, settings: Settings) -> Fit:
    """Learn the spectrum of standardised data."""
    # The log likelihood itself scatters by about the root of the number of values.
    goal = settings.tol * np.sqrt(data.n_observed)
    searching = settings.lines and data.grid.ndim == 1
    data = align_padding(data) if searching else data
    search = LineSearch(data, settings.derivative) if searching else None
    spectrum = _start(data, settings, search, goal)
    if settings.method == "marginal" or settings.noise is None:
        fit = _iterate(data, settings, search, spectrum, goal)
        if settings.method == "marginal":
            return fit
        spectrum = fit.spectrum
    noise, floor = spectrum.noise, max(spectrum.floor, JOINT_FLOOR * spectrum.noise)
    field = replace(spectrum, floor=floor, noise=0.0, noise_prior=None)
    return _iterate(data, replace(settings, noise=noise), search, field, goal, joint=True)


def flat_fit(data: Data, settings: Settings) -> Fit:
    """Return the white spectrum that stands in where there is nothing to learn from."""
    prior = Prior(Knots(data.grid, step=20.0))
    theta = np.zeros((prior.knots.size, 2))
    spectrum = Spectrum(prior, settings.hyper, theta, 0.0, settings.noise or 0.0)
    share = np.full(data.grid.half_shape, data.n_observed / data.grid.size)
    return Fit(spectrum, Hamiltonian.tangent(spectrum, share, share), [0.0], True, True)


def _start(data: Data, settings: Settings, search: LineSearch | None, goal: float) -> Spectrum:
    """Fit the periodogram of the interpolated data."""
    grid = data.grid
    floor = SERIES_FLOOR if grid.ndim == 1 else FIELD_FLOOR
    rough = periodogram(data)
    lines = [peak.mode for peak in search.outstanding(rough, Y["obvious"], 32)] if search else []
    if lines:
        carry_lines(data, lines)
        rough = periodogram(data)
    prior = Prior(Knots(grid, lines), settings.derivative)
    weight, level = rough_levels(data, prior.knots, rough + floor)
    level = np.maximum(level, floor)
    sums = prior.knots.from_nodes
    tau = sums @ (weight * np.log(level)) / np.maximum(sums @ weight, 1e-12)
    theta = np.column_stack([tau, np.zeros_like(tau)])
    spectrum = Spectrum(prior, settings.hyper, theta, floor, settings.noise or 0.0)
    return descend(Hamiltonian(weight, level), spectrum, 10 * goal)[0]


def _iterate(
    data: Data, settings: Settings, search: LineSearch | None, spectrum: Spectrum, goal: float, joint: bool = False
) -> Fit:
    """Solve for the field and minimise a tangent Hamiltonian, in turn, until no gain.

    In a `joint` fit the spectrum is the field's alone, and the noise is the settings'.
    """
    extra_noise = (settings.noise or 0.0) * joint
    posterior: Posterior | None = None
    pace = _Pace()
    gains: list[float] = []
    gain = np.inf
    while gain >= goal and len(gains) < settings.max_iter:
        # A solve need only be accurate beside what the round can gain.
        tolerance = max(goal / 4, min(0.01 * len(data.free), 0.02 * gain))
        covariance = Circulant(data.grid, spectrum.total + extra_noise)
        posterior = condition(
            data, covariance, settings.solver, settings.seed, tolerance, posterior
        )
        if joint:
            field = data.grid.forward(posterior.denoise(posterior.mean, extra_noise))
            a = power(field).sum(axis=0) / spectrum.total
            q = np.full(a.shape, float(len(field)))
        else:
            a, q = posterior.moments()

        before, hamiltonian = spectrum, Hamiltonian.tangent(spectrum, a, q)
        spectrum, gain = descend(hamiltonian, spectrum, goal / 10)
        spectrum = pace.adjust(before, spectrum, hamiltonian)
        for _ in range(3 if settings.tuned else 0):
            spectrum = retune(hamiltonian, spectrum, settings.tuned)
            spectrum, more = descend(hamiltonian, spectrum, goal / 10)
            gain += more
        if search is not None:
            proposed = search.propose(a * before.total, q, spectrum)
            spectrum, hamiltonian, more = _add_lines(
                *proposed, spectrum, hamiltonian, before, a, q, goal / 10
            )
            gain += more
        unsplit = settings.noise is None and spectrum.noise_prior is None
        if unsplit and gain < max(10 * goal, Z["split"] * data.n_observed):
            whole = spectrum.on_nodes[1]
            spectrum = descend(hamiltonian, _split_noise(spectrum, hamiltonian), goal / 10)[0]
            gain += hamiltonian.weight @ np.log(spectrum.on_nodes[1] / whole) ** 2 / 4
        gains.append(gain)
        settings.report(gain)
    assert posterior is not None
    if joint:
        settled = replace(spectrum, noise=extra_noise)
        hamiltonian = replace(hamiltonian, periodogram=hamiltonian.periodogram + extra_noise)
        spectrum = settled
    return Fit(spectrum, hamiltonian, gains, gain < goal, posterior.converged)


class _Pace:
    """Aitken's rule: lengthen the rounds' steps while they agree, shorten them if not."""

    def __init__(self) -> None:
        self._factor = 1.0
        self._last: tuple[Knots, np.ndarray] | None = None

    def adjust(self, before: Spectrum, after: Spectrum, hamiltonian: Hamiltonian) -> Spectrum:
        step = np.log(after.on_nodes[1] / before.on_nodes[1]) * np.sqrt(hamiltonian.weight)
        last, self._last = self._last, (after.knots, step)
        if last is None or last[0] is not after.knots:
            self._factor = 1.0
            return after
        change = last[1] - step
        if (shrinking := last[1] @ change) > 0:
            self._factor = np.clip(self._factor * shrinking / (change @ change), 0.1, Z["acc"])
        # Far from the minimum the rounds are not linear, and a longer step is a risk.
        move = after.theta - before.theta
        extra = min(self._factor - 1, 1 / max(np.abs(move).max(), 1e-9))
        return after.moved(extra * move)


def _split_noise(spectrum: Spectrum, hamiltonian: Hamiltonian) -> Spectrum:
    """Call the white floor of the spectrum noise.

    The likelihood cannot tell noise from a flat tail of P, so a prior holds it there.
    """
    total = spectrum.on_nodes[1]
    order = np.argsort(total)
    share = np.cumsum(hamiltonian.weight[order]) / hamiltonian.weight.sum()
    noise = float(total[order[np.searchsorted(share, Z["quantile"])]])
    theta = spectrum.theta.copy()
    theta[:, 0] += np.log(np.maximum(1 - noise * np.exp(-spectrum.log_power), 0.1))
    return replace(spectrum, theta=theta, noise=noise, noise_prior=NoisePrior(noise, Z["np"]))


def _add_lines(
    alone: list[int],
    comb: list[int],
    spectrum: Spectrum,
    hamiltonian: Hamiltonian,
    before: Spectrum,
    a: np.ndarray,
    q: np.ndarray,
    tolerance: float,
) -> tuple[Spectrum, Hamiltonian, float]:
    """Refit with knots at the proposed lines, and keep those that raise the evidence.

    a and q were computed under the spectrum `before`. Also return the nats gained.
    """
    new = np.array(sorted(alone + comb), int)
    while len(new):
        knots = Knots(spectrum.knots.grid, [*spectrum.knots.lines, *new])
        prior = Prior(knots, spectrum.prior.derivative)
        finer, start = Hamiltonian.tangent(before.on(prior), a, q), spectrum.on(prior)
        trial = descend(finer, start, tolerance)[0]
        saved = finer.misfit(start.on_nodes[1]) - finer.misfit(trial.on_nodes[1])
        # Each term of the evidence belongs to a frequency, and so to the nearest line.
        k = np.concatenate([knots.nodes[0], knots.positive, spectrum.knots.positive])
        terms = [saved, -complexity(finer, trial), complexity(hamiltonian, spectrum)]
        evidence = np.bincount(nearest(new, k), np.concatenate(terms), len(new))
        # A comb's teeth have passed their test together.
        earned = (evidence > Y["margin"]) | np.isin(new, comb)
        if earned.all():
            return trial, finer, abs(float(saved.sum()))
        new = new[earned]
    return spectrum, hamiltonian, 0.0
