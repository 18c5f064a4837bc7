"""The fit of the spectrum: from standardised data to the minimum of the Hamiltonian.

`fit_spectrum` chooses a starting point, and `_run_outer_loop` then repeats three steps:

1. Condition the field on the data, under the current spectrum.
2. Fit the spectrum to the weighted periodogram that this posterior implies. This step also adds
   lines and, once the fit has nearly converged, chooses a *baseline*: a parametric spectrum that
   serves as the prior mean.
3. Keep the spectrum within the range that the solvers can handle.

`objective.hamiltonian` explains why this minimises the paper's marginal Hamiltonian. A `_Problem`
holds the inputs of the loop, and a `_State` what one iteration passes to the next.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._data.gridded import Observations
from .._gp.solvers.base import AnyGridSolver
from .._utils.fft import power
from .initial import initial_hamiltonian, suitable_grid
from .lines.search import LineSearch
from .noise import (
    INITIAL_NOISE_FRACTION,
    Alternatives,
    noise_prior,
    white_level,
    with_evidence_noise_prior,
    with_noise,
    with_undetected_field,
)
from .objective.hamiltonian import Hamiltonian, Spectrum, WeightedPeriodogram, theta_from_tau
from .objective.knots import COARSEST_KNOT_STEP, Knots
from .objective.laplace import complexity, tune_hyperpriors
from .objective.optimize import minimize_hamiltonian
from .objective.outer_loop import OuterLoop
from .objective.prior import Hyperpriors, Prior
from .parametric import baseline_alone, propose_baseline


class PowerFloors(NamedTuple):
    """The least power that the solvers resolve, relative to the variance of the data."""

    initial: float
    limit: float  # when solves are slow, the floor rises tenfold at a time until it is past this


SERIES_FLOORS = PowerFloors(initial=1e-9, limit=5e-6)
FIELD_FLOORS = PowerFloors(initial=1e-6, limit=5e-5)
JOINT_FLOOR_FRACTION = 1e-2  # of the noise level; without a floor the joint fit is unbounded
# A step can overshoot to a power from which no gradient leads back. A mode has done so if it has
# this many times the power of all cells together.
OVERSHOOT_FACTOR = 1e6

# For observations that have no location, such as differences.
LOW_NOISE_FRACTION = 0.02  # of their variance, which is noise in the first of two starts
MIN_GAIN_OVER_NOISE = 4.0  # nats by which a fit must beat pure noise; one in eight does by chance

N_TUNING_STEPS = 3  # updates of the tuned hyperpriors in each outer iteration
# A baseline is chosen once an iteration gains less than either of these.
BASELINE_GOAL_FACTOR = 10  # times the gain at which the loop stops
BASELINE_GAIN_PER_VALUE = 0.005  # nats
# A baseline that moves the spectrum by more nats than this has left the range in which the
# periodogram was valid, so it is chosen again in a later iteration.
MAX_BASELINE_MOVE = 10.0
MAX_BASELINE_CHOICES = 3


@dataclass(frozen=True)
class Settings:
    """The estimator's parameters, for standardised data.

    Attributes
    ----------
    hyper : Hyperpriors
        The scales of the priors, or the starting values of those that are tuned.
    tuned : tuple of str
        The names of the scales to choose by the evidence.
    noise : float or None
        The level of the white noise, or None to learn it.
    lines : bool
        Whether to search a series for lines.
    baseline : bool
        Whether a parametric spectrum may become the prior mean of a series.
    align : bool
        Whether the padding of a series may change to suit the data.
    solver, method, derivative, max_iter, tol
        As in `SpectralDensityEstimator`.
    seed : int
        Seeds the solvers' random probes.
    report : callable
        Called after each outer iteration with the nats that it gained.
    """

    hyper: Hyperpriors
    tuned: tuple[str, ...] = ()
    noise: float | None = None
    lines: bool = True
    baseline: bool = True
    align: bool = True
    solver: str = "auto"
    method: str = "marginal"
    derivative: str = "finite_difference"
    max_iter: int = 200
    tol: float = 0.005
    seed: int = 0
    report: Callable[[float], None] = lambda gain: None

    @property
    def known_noise(self) -> float:
        """The noise level if it is given, and otherwise 0."""
        return 0.0 if self.noise is None else self.noise

    def goal(self, data: Observations) -> float:
        """Return the gain in nats below which the outer loop stops.

        It grows with the root of the number of observations, as the log likelihood's scatter does.
        """
        return self.tol * float(np.sqrt(data.n_observed))


class Fit(NamedTuple):
    """A fitted spectrum, and how the outer loop went.

    Attributes
    ----------
    spectrum : Spectrum
        The result.
    hamiltonian : Hamiltonian
        The surrogate of the last iteration, whose curvature gives the uncertainty.
    gains : list of float
        The nats gained in each iteration.
    converged, solves_converged : bool
        Whether the loop reached its goal, and the last iteration's linear solves theirs.
    data : Observations
        The data, on the grid of the spectrum.
    alternatives : Alternatives
        The noise level and the baseline that were nearly chosen instead.
    baseline_alone : bool
        Whether the spectrum is purely parametric, with no deviation from its baseline.
    posterior : AnyGridSolver or None
        The solver that conditioned the field in the last iteration, if there was one.
    """

    spectrum: Spectrum
    hamiltonian: Hamiltonian
    gains: list[float]
    converged: bool
    solves_converged: bool
    data: Observations
    alternatives: Alternatives = Alternatives()
    baseline_alone: bool = False
    posterior: AnyGridSolver | None = None


class _Problem(NamedTuple):
    """The inputs of the outer loop."""

    data: Observations
    settings: Settings
    line_search: LineSearch | None  # remembers the lines that it has already proposed

    @property
    def goal(self) -> float:
        return self.settings.goal(self.data)

    @property
    def observes_single_cells(self) -> bool:
        """Whether each observation is one cell, so that noise is just like a white field."""
        return self.data.width == self.data.gain == 1


@dataclass(frozen=True)
class _State:
    """What one outer iteration passes to the next.

    Attributes
    ----------
    spectrum : Spectrum
        The current estimate.
    noise_information : float
        The Fisher information that separates noise from a white field; see the module `noise`.
    previous_gain : float
        The nats that the last marginal update gained.
    baseline_choices_left : int
        How often a baseline may still be chosen; 0 once the choice is final.
    alternatives : Alternatives or None
        The runners-up of the last proposed baseline.
    """

    spectrum: Spectrum
    noise_information: float
    previous_gain: float = np.inf
    baseline_choices_left: int = MAX_BASELINE_CHOICES
    alternatives: Alternatives | None = None


class _Update(NamedTuple):
    """The outcome of fitting the spectrum to one posterior of the field."""

    state: _State
    hamiltonian: Hamiltonian  # the surrogate, at the new spectrum
    gain: float  # nats


def fit_spectrum(data: Observations, settings: Settings) -> Fit:
    """Learn the spectrum of standardised data. The result's grid may have other padding."""
    is_series = data.grid.ndim == 1
    if settings.align and is_series:
        data = data.on(suitable_grid([data], settings.lines))
    line_search = LineSearch(data, settings.derivative) if settings.lines and is_series else None
    problem = _Problem(data, settings, line_search)

    spectrum, node_weights = _initial_spectrum(problem)
    if settings.noise is None:
        if not data.has_locations:
            return _fit_from_low_and_high_noise(problem, spectrum)
        noise = INITIAL_NOISE_FRACTION * white_level(spectrum, node_weights, data.width)
        spectrum = replace(spectrum, noise=noise, noise_prior=noise_prior(noise))
    if settings.method == "joint":
        return _fit_jointly(problem, spectrum)
    return _run_outer_loop(problem, spectrum)


def flat_fit(data: Observations, settings: Settings) -> Fit:
    """Return a white spectrum, for data that are constant or too few to learn from."""
    prior = Prior(Knots(data.grid, step=COARSEST_KNOT_STEP))
    theta = np.zeros((prior.knots.size, 2))
    spectrum = Spectrum(prior, settings.hyper, theta, floor=0.0, noise=settings.known_noise)
    # With the observed power a equal to its expectation q, the spectrum is a perfect fit.
    observed_fraction = np.full(data.grid.half_shape, data.n_observed / data.grid.size)
    hamiltonian = Hamiltonian.tangent(spectrum, a=observed_fraction, q=observed_fraction)
    return Fit(spectrum, hamiltonian, [0.0], converged=True, solves_converged=True, data=data)


def power_floors(data: Observations) -> PowerFloors:
    """Return the bounds on the white power that is added to keep the covariance solvable."""
    return SERIES_FLOORS if data.grid.ndim == 1 else FIELD_FLOORS


def _run_outer_loop(problem: _Problem, start: Spectrum) -> Fit:
    """Alternate between conditioning the field and fitting the spectrum, until little is gained."""
    data, settings, _ = problem
    loop = OuterLoop(problem.goal, settings.max_iter, settings.solver, settings.seed)
    update_spectrum = _joint_update if settings.method == "joint" else _marginal_update

    state = _State(start, noise_information=0.0 if settings.noise is None else np.inf)
    gains: list[float] = []
    posterior = None
    while True:
        posterior = loop.condition_field(data, state.spectrum, gains, posterior)
        state, hamiltonian, gain = update_spectrum(problem, state, posterior)
        spectrum, gain = _keep_solvable(problem, state.spectrum, gain, posterior)
        state = replace(state, spectrum=spectrum)
        settings.report(gain)
        gains.append(gain)
        if not loop.should_continue(gains):
            return _finish(problem, state, hamiltonian, gains, posterior)


def _marginal_update(problem: _Problem, state: _State, posterior: AnyGridSolver) -> _Update:
    """Update the spectrum by one step of maximising the posterior with the field integrated out.

    The step needs two statistics of each Fourier mode: the power that the whitened data show in it,
    and the expectation of that power under the current spectrum. Their ratio times the spectrum is
    a periodogram corrected for the gaps, and the expectation is its weight.
    """
    observed_power, expected_power = posterior.moments()
    before = state.spectrum
    if before.noise_prior is not None and not problem.observes_single_cells:
        # The two powers treat noise as a white field. For indirect observations it is not, so
        # they miss a part of the gradient in the noise level. A prior on that level supplies it.
        missed_slope, noise_information = posterior.noise_terms()
        tangent = Hamiltonian.tangent(before, observed_power, expected_power)
        before = with_evidence_noise_prior(before, tangent, missed_slope, noise_information)
        state = replace(state, spectrum=before, noise_information=noise_information)

    periodogram = WeightedPeriodogram(observed_power * before.total, expected_power)
    state, hamiltonian, gain = _fit_periodogram(problem, state, periodogram, problem.settings.noise)

    # Modes that the gaps confound all respond to the same misfit, so the iterations can oscillate.
    # A growing gain is the sign of that, and halving the step damps it. But a new line or baseline
    # replaces the prior, and may change the frequencies to which the parameters theta belong. The
    # old and the new theta can then not be averaged.
    after = state.spectrum
    same_parameterisation = after.prior is before.prior
    if gain > state.previous_gain and same_parameterisation:
        after = replace(after, theta=(after.theta + before.theta) / 2)
    return _Update(replace(state, spectrum=after, previous_gain=gain), hamiltonian, gain)


def _joint_update(problem: _Problem, state: _State, posterior: AnyGridSolver) -> _Update:
    """Fit the spectrum to the most probable field, as if that were perfect, noise-free data."""
    noise = state.spectrum.noise
    field = posterior.denoise(posterior.mean, noise)
    field_power = power(problem.data.grid.forward(field))
    n_records = np.full(field_power.shape[1:], float(len(field_power)))
    periodogram = WeightedPeriodogram(field_power.sum(axis=0), n_records)

    # The field has no noise, so the noise level is taken out for this fit and then put back.
    state = replace(state, spectrum=replace(state.spectrum, noise=0.0))
    state, hamiltonian, gain = _fit_periodogram(problem, state, periodogram, noise=0.0)

    state = replace(state, spectrum=replace(state.spectrum, noise=noise))
    return _Update(state, Hamiltonian(hamiltonian.weight, hamiltonian.periodogram + noise), gain)


def _fit_periodogram(
    problem: _Problem, state: _State, periodogram: WeightedPeriodogram, noise: float | None
) -> _Update:
    """Fit the spectrum to one periodogram, with its hyperpriors, lines and prior mean.

    `noise` is the known noise level, or None if it is learned.
    """
    data, settings, line_search = problem
    tolerance = problem.goal / 10
    hamiltonian = periodogram.hamiltonian(state.spectrum)
    spectrum, gain = minimize_hamiltonian(hamiltonian, state.spectrum, tolerance)
    if settings.tuned:
        for _ in range(N_TUNING_STEPS):
            spectrum = tune_hyperpriors(hamiltonian, spectrum, settings.tuned)
            spectrum, tuning_gain = minimize_hamiltonian(hamiltonian, spectrum, tolerance)
            gain += tuning_gain
    if line_search is not None:
        spectrum, line_gain = line_search.add_lines(spectrum, periodogram, tolerance)
        gain += line_gain
    state = replace(state, spectrum=spectrum)

    # A parametric prior mean is chosen only once the fit has nearly converged.
    small_gain = max(BASELINE_GOAL_FACTOR * problem.goal, BASELINE_GAIN_PER_VALUE * data.n_observed)
    if state.baseline_choices_left > 0 and gain < small_gain:
        state, move = _choose_baseline(problem, state, periodogram, noise)
        gain += move
    return _Update(state, periodogram.hamiltonian(state.spectrum), gain)


def _choose_baseline(
    problem: _Problem, state: _State, periodogram: WeightedPeriodogram, noise: float | None
) -> tuple[_State, float]:
    """Refit with a baseline, which is a parametric spectrum, as the prior mean.

    If no baseline suits and the noise level is unknown, refit with the spectrum's lowest level as
    the noise instead.

    Also return how far the spectrum has moved, in nats: the second-order approximation
    ``sum(q log(S_new / S_old)**2) / 4`` to the Kullback-Leibler divergence. S is the total
    spectrum, and q the periodogram's weight: the effective number of observations of each mode.
    """
    data = problem.data
    weighted_power, q = periodogram
    before = state.spectrum
    proposal = None
    if problem.settings.baseline:
        proposal = propose_baseline(before, periodogram, noise, state.noise_information)
    if proposal is not None:
        start = proposal.spectrum
        state = replace(state, alternatives=proposal.alternatives)
    elif noise is None and problem.observes_single_cells and before.prior.baseline is None:
        start = with_noise(before, white_level(before, before.knots.sum_to_nodes(q), width=1))
    else:
        start = None
    after = before
    if start is not None:
        hamiltonian = periodogram.hamiltonian(start)
        after, _ = minimize_hamiltonian(hamiltonian, start, problem.goal / 2)

    # A loss of more than a nat per observation means that the flanks of a dominant line were
    # mistaken for noise.
    loss = q * np.log(after.total / before.total) + weighted_power / after.total - q
    if data.grid.total(loss) / 2 > data.n_observed:
        after = before

    move = data.grid.total(q * np.log(after.total / before.total) ** 2) / 4
    should_repeat = after.prior.baseline is not None and move > MAX_BASELINE_MOVE
    choices_left = state.baseline_choices_left - 1 if should_repeat else 0
    return replace(state, spectrum=after, baseline_choices_left=choices_left), move


def _keep_solvable(
    problem: _Problem, spectrum: Spectrum, gain: float, posterior: AnyGridSolver
) -> tuple[Spectrum, float]:
    """Bound the noise level from below, undo an overshoot, and raise the floor for slow solves.

    The floor is a small white power that keeps the covariance well conditioned. Return the
    spectrum and the `gain` in nats. The last two corrections each raise the gain by the loop's
    stopping threshold, so that another iteration follows.
    """
    if spectrum.noise_prior is not None and spectrum.noise < spectrum.floor:
        # A vanishing noise level would gain as much in each iteration, and never converge.
        spectrum = replace(spectrum, noise=spectrum.floor, noise_prior=None)

    # Standardised data have a power of about 1 for each cell.
    data_power = problem.data.values.size
    has_overshot = spectrum.on_nodes.total.max() > OVERSHOOT_FACTOR * data_power
    if has_overshot:
        log_excess = np.maximum(spectrum.log_power - np.log(data_power), 0)
        spectrum = spectrum.with_tau_step(-log_excess)
        gain = gain + problem.goal

    can_raise_floor = spectrum.floor < power_floors(problem.data).limit
    if (posterior.converged_slowly or has_overshot) and can_raise_floor:
        spectrum = replace(spectrum, floor=10 * spectrum.floor)
        gain = gain + problem.goal
    return spectrum, gain


def _finish(
    problem: _Problem,
    state: _State,
    hamiltonian: Hamiltonian,
    gains: list[float],
    posterior: AnyGridSolver,
) -> Fit:
    """Make the choices that follow the last iteration, and collect the result."""
    spectrum = state.spectrum
    # Prefer the parametric prior mean by itself, if the evidence does not support deviations.
    parametric = None if problem.settings.tuned else baseline_alone(spectrum, hamiltonian)
    if parametric is not None:
        spectrum = parametric
    if spectrum.noise != 0 and not problem.observes_single_cells:
        spectrum = with_undetected_field(hamiltonian, spectrum, state.noise_information)
    alternatives = state.alternatives
    if alternatives is None:
        # No parametric fits were compared, so the only alternative model is one without noise.
        alternatives = Alternatives.from_margin(noise=0.0, margin=state.noise_information / 2)
    return Fit(
        spectrum,
        hamiltonian,
        gains,
        converged=gains[-1] < problem.goal,
        solves_converged=posterior.converged,
        data=problem.data,
        alternatives=alternatives,
        baseline_alone=parametric is not None,
        posterior=posterior,
    )


def _initial_spectrum(problem: _Problem) -> tuple[Spectrum, np.ndarray]:
    """Fit a spectrum to the interpolated data. Also return the weight of each frequency bin."""
    data, settings, line_search = problem
    floor = power_floors(data).initial
    knots, hamiltonian = initial_hamiltonian(data, line_search, floor)
    # The log spectrum tau is parameterised at the knots. At each, it starts from the weighted mean
    # of the log periodogram in the nearby bins.
    tau = knots.from_nodes @ (hamiltonian.weight * np.log(hamiltonian.periodogram))
    tau /= knots.from_nodes @ hamiltonian.weight
    prior = Prior(knots, settings.derivative)
    start = Spectrum(prior, settings.hyper, theta_from_tau(tau), floor, settings.known_noise)
    spectrum, _ = minimize_hamiltonian(hamiltonian, start, 10 * problem.goal)
    return spectrum, hamiltonian.weight


def _fit_jointly(problem: _Problem, spectrum: Spectrum) -> Fit:
    """Maximise over the field as well as the spectrum, as the paper's other estimator does.

    That needs a fixed noise level, so an unknown one comes from a marginal fit.
    """
    settings = problem.settings
    if settings.noise is None:
        marginal = problem._replace(settings=replace(settings, method="marginal"))
        spectrum = _run_outer_loop(marginal, spectrum).spectrum
    joint = problem._replace(settings=replace(settings, noise=spectrum.noise))
    floor = max(power_floors(problem.data).initial, JOINT_FLOOR_FRACTION * spectrum.noise)
    return _run_outer_loop(joint, replace(spectrum, floor=floor, noise_prior=None))


def _fit_from_low_and_high_noise(problem: _Problem, spectrum: Spectrum) -> Fit:
    """Fit observations that have no location, such as differences, from two noise levels.

    Their noise can be mistaken for a part of the field: summed up, white differences are a random
    walk. The outer loop hardly moves along such a ridge of the likelihood, so it starts from both
    ends, and the evidence decides.
    """
    data = problem.data
    variance = np.mean(np.concatenate([part.observed_values for part in data.parts]) ** 2)

    def fit_from(noise_fraction: float) -> Fit:
        noise = noise_fraction * variance / data.gain
        # The field gives up the fraction of its power that is now noise.
        start = spectrum.with_tau_step(np.full(spectrum.knots.size, np.log(1 - noise_fraction)))
        return _run_outer_loop(problem, replace(start, noise=noise, noise_prior=noise_prior(noise)))

    low = fit_from(LOW_NOISE_FRACTION)
    high = fit_from(INITIAL_NOISE_FRACTION)
    assert low.posterior is not None
    assert high.posterior is not None
    low_likelihood = low.posterior.log_likelihood()
    high_likelihood = high.posterior.log_likelihood()
    low_evidence = low_likelihood - complexity(low.hamiltonian, low.spectrum)
    high_evidence = high_likelihood - complexity(high.hamiltonian, high.spectrum)

    # The evidence prefers no field at all to a random walk. So the fit with much noise counts only
    # if it has found a field.
    pure_noise_likelihood = -data.n_observed * (1 + np.log(2 * np.pi * variance)) / 2
    has_found_field = high_likelihood > pure_noise_likelihood + MIN_GAIN_OVER_NOISE
    return high if has_found_field and high_evidence > low_evidence else low
