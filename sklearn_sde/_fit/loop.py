"""The outer loop: from data to the spectrum that minimises the marginal Hamiltonian."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._gp.kernel import Kernel
from .._gp.observations import Indirect, Observations
from .._gp.posterior import GridPosterior
from .._gp.process import FEW_BANDED, condition
from .._numerics.fft import power
from .ambiguity import judged, noise_doubt, with_some_field
from .doubt import Doubt
from .hamiltonian import Hamiltonian, Spectrum
from .knots import Knots
from .laplace import retune
from .lines import LineSearch
from .noise import choose_noise
from .optimize import Pace, descend
from .prior import Hyperpriors, Prior
from .rebase import baseline_alone, can_rebase, rebase
from .response import LEAST_NOISE, blind_look, held, with_first_noise
from .selection import Moments, add_lines
from .start import align_padding, first_look, pad_for_forecast

# The least power, over the data's variance, that the solvers resolve.
SERIES_FLOOR, FIELD_FLOOR = 1e-9, 1e-6
HIGHEST_FLOOR, HIGHEST_FIELD_FLOOR = 5e-6, 5e-5  # it rises past these while the solves struggle
# A step can overshoot to a power, over that of all the data, from which no gradient leads back.
RUNAWAY = 1e6
UNEVEN_NOISE = 1e-6  # below it, many uneven readings of a pure cycle take thousands of steps
JOINT_FLOOR = 1e-2  # over the noise level; the joint Hamiltonian is unbounded without
SETTLING = 0.005  # nats a value; once a round gains less, baseline and noise are chosen
# A baseline that moves the spectrum by so many nats has outrun the moments behind it, and is
# chosen again.
FAR_MOVE, MAX_CHOICES = 20.0, 5
# What a solve leaves of the straight line across the padding passes for a slow peak, which no
# baseline can follow. Until one is chosen, the mean gets only this share of the tolerance.
THOROUGH = 0.02


@dataclass(frozen=True)
class Settings:
    """The estimator's parameters, for standardised data."""

    hyper: Hyperpriors
    tuned: tuple[str, ...] = ()  # the hyperpriors that the evidence chooses
    noise: float | None = None
    lines: bool = True
    baseline: bool = True  # whether an autoregression may become the prior's mean
    align: bool = True  # whether the padding may change to suit the data
    blind_share: float = 0.02  # of the variance, which starts as noise if there is no first look
    solver: str = "auto"
    method: str = "marginal"
    derivative: str = "finite_difference"
    max_iter: int = 200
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
    doubt: Doubt = Doubt()  # about the choices of baseline and noise
    baseline_alone: bool = False


def fit_spectrum(data: Observations, settings: Settings) -> Fit:
    """Learn the spectrum of standardised data. Its grid may have other padding."""
    search, floor = None, SERIES_FLOOR if data.grid.ndim == 1 else FIELD_FLOOR
    if settings.align and data.grid.ndim == 1:
        data = pad_for_forecast(data)
    if settings.lines and data.grid.ndim == 1:
        data = align_padding(data) if settings.align else data
        search = LineSearch(data, settings.derivative)
    knots, rough = first_look(data, search, floor)
    if isinstance(data, Indirect) and not data.is_sketched:
        rough = blind_look(data, knots, 1 - settings.blind_share)
    tau = knots.from_nodes @ (rough.weight * np.log(rough.periodogram))
    tau /= knots.from_nodes @ rough.weight
    prior, theta = Prior(knots, settings.derivative), np.column_stack([tau, 0 * tau])
    spectrum = Spectrum(prior, settings.hyper, theta, floor, settings.noise or 0.0)
    spectrum = descend(rough, spectrum, 10 * _goal(data, settings))[0]
    if isinstance(data, Indirect) and settings.noise is None:
        spectrum = with_first_noise(spectrum, rough, data, settings.blind_share)

    if settings.method == "marginal":
        return _iterate(data, settings, search, spectrum)
    if settings.noise is None:
        spectrum = _iterate(data, replace(settings, method="marginal"), search, spectrum).spectrum
    # The joint Hamiltonian is the perfect-data one of the field, so the noise stays out.
    noise, floor = spectrum.noise, max(floor, JOINT_FLOOR * spectrum.noise)
    field = replace(spectrum, floor=floor, noise=0.0, noise_prior=None)
    fit = _iterate(data, replace(settings, noise=noise), search, field)
    noisy = Hamiltonian(fit.hamiltonian.weight, fit.hamiltonian.periodogram + noise)
    return fit._replace(spectrum=replace(fit.spectrum, noise=noise), hamiltonian=noisy)


def flat_fit(data: Observations, settings: Settings) -> Fit:
    """Return the white spectrum that stands in where there is nothing to learn from."""
    prior = Prior(Knots(data.grid, step=20.0))
    theta = np.zeros((prior.knots.size, 2))
    spectrum = Spectrum(prior, settings.hyper, theta, 0.0, settings.noise or 0.0)
    share = np.full(data.grid.half_shape, data.n_observed / data.grid.size)
    return Fit(spectrum, Hamiltonian.tangent(spectrum, share, share), [0.0], True, True)


def _goal(data: Observations, settings: Settings) -> float:
    # The log likelihood itself scatters by about the root of the number of values.
    return settings.tol * float(np.sqrt(data.n_observed))


def _iterate(
    data: Observations, settings: Settings, search: LineSearch | None, spectrum: Spectrum
) -> Fit:
    """Solve for the field and minimise a tangent Hamiltonian, in turn, until no gain."""
    goal, gain, pace = _goal(data, settings), np.inf, Pace()
    posterior: GridPosterior | None = None
    gains: list[float] = []
    # Through a response the noise is a parameter from the start, and nothing is chosen.
    choices, doubt = 0 if isinstance(data, Indirect) else MAX_CHOICES, Doubt()
    highest_floor = HIGHEST_FLOOR if data.grid.ndim == 1 else HIGHEST_FIELD_FLOOR
    may_rebase = settings.baseline and can_rebase(spectrum.knots)
    told = np.inf
    noise = settings.noise if settings.method == "marginal" else 0.0
    while gain >= goal and len(gains) < settings.max_iter:
        # A solve need only be accurate beside what the round can gain.
        tolerance = max(goal / 4, min(0.01 * len(data.free), 0.02 * gain))
        thorough = bool(may_rebase and gains and choices == MAX_CHOICES)
        posterior, moments = _solve(data, settings, spectrum, tolerance, posterior, thorough)
        hamiltonian = Hamiltonian.tangent(*moments)
        if isinstance(data, Indirect) and spectrum.noise_prior is not None:
            slope, told = posterior.noise_terms()
            slope, curvature = judged(hamiltonian, spectrum, slope, told)
            is_dear = data.is_uneven and data.n_observed > FEW_BANDED
            spectrum = held(spectrum, slope, curvature, UNEVEN_NOISE if is_dear else LEAST_NOISE)
        spectrum, gain = descend(hamiltonian, spectrum, goal / 10)
        spectrum = pace.adjust(moments.spectrum, spectrum, hamiltonian)
        for _ in range(3 if settings.tuned else 0):
            spectrum = retune(hamiltonian, spectrum, settings.tuned)
            spectrum, more = descend(hamiltonian, spectrum, goal / 10)
            gain += more
        if search is not None:
            spectrum, hamiltonian, more = add_lines(
                search, moments, spectrum, hamiltonian, goal / 10
            )
            gain += more
        if posterior.struggled and spectrum.floor < highest_floor:
            spectrum, gain = replace(spectrum, floor=10 * spectrum.floor), max(gain, goal)
        if choices and gain < max(10 * goal, SETTLING * data.n_observed):
            before, proposal = spectrum, None
            if may_rebase:
                proposal = rebase(moments, spectrum, hamiltonian, noise, goal / 10)
            if proposal:
                spectrum, hamiltonian, doubt = proposal
            elif noise is None and spectrum.prior.baseline is None:
                spectrum, doubt = choose_noise(spectrum, hamiltonian, goal / 10, settings.baseline)
            move = _distance(before, spectrum, moments.q)
            choices = choices - 1 if proposal and move > FAR_MOVE else 0
            gain += move
        if spectrum.on_nodes[1].max() > RUNAWAY * data.values.size:
            spectrum, gain = _reined_in(spectrum, data), max(gain, goal)
        gains.append(gain)
        settings.report(gain)
    assert posterior is not None
    if isinstance(data, Indirect) and spectrum.noise:
        spectrum, doubt = with_some_field(hamiltonian, spectrum, told), noise_doubt(told)
    alone = None if settings.tuned else baseline_alone(spectrum, hamiltonian)
    converged = gain < goal, posterior.converged
    return Fit(alone or spectrum, hamiltonian, gains, *converged, doubt, alone is not None)


def _reined_in(spectrum: Spectrum, data: Observations) -> Spectrum:
    """Cut a spectrum off at the power of all the data, and narrow its range from below too."""
    excess = np.maximum(spectrum.log_power - np.log(data.values.size), 0)
    floor = max(spectrum.floor, min(10 * spectrum.floor, HIGHEST_FLOOR))
    return replace(spectrum.moved(np.column_stack([-excess, 0 * excess])), floor=floor)


def _solve(
    data: Observations,
    settings: Settings,
    spectrum: Spectrum,
    tolerance: float,
    last: GridPosterior | None,
    thorough: bool,
) -> tuple[GridPosterior, Moments]:
    joint = settings.method == "joint"
    noise = (settings.noise or 0.0) * joint
    covariance = Kernel(data.grid, spectrum.total + noise)
    solver, seed = settings.solver, settings.seed
    posterior = condition(data, covariance, solver, seed, tolerance, last, spectrum.noise)
    posterior.mean_share = THOROUGH if thorough else 1.0
    if not joint:
        return posterior, Moments(spectrum, *posterior.moments())
    # The likeliest field passes for perfect data.
    field = data.grid.forward(posterior.denoise(posterior.mean, noise))
    a = power(field).sum(axis=0) / spectrum.total
    return posterior, Moments(spectrum, a, np.full(a.shape, float(len(field))))


def _distance(before: Spectrum, after: Spectrum, q: np.ndarray) -> float:
    """Return about the nats by which the data can tell two spectra apart."""
    return float(before.knots.grid.total(q * np.log(after.total / before.total) ** 2)) / 4
