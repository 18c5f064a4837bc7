"""From data to the spectrum that minimises the marginal Hamiltonian."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._data.observations import Observations
from .._gp.posterior import GridPosterior
from .._utils.fft import power
from .initial import first_look, suitable_grid
from .lines import LineSearch
from .noise import (
    FIRST_SHARE,
    Doubt,
    by_evidence,
    floor_of,
    noise_prior,
    with_noise,
    with_some_field,
)
from .objective.hamiltonian import Hamiltonian, Spectrum
from .objective.knots import Knots
from .objective.laplace import complexity, retune
from .objective.optimize import Rounds, descend
from .objective.prior import Hyperpriors, Prior
from .parametric import baseline_alone, rebase

# The least power, over the data's variance, that the solvers resolve in a series and in a field.
# It rises tenfold after a round whose solves struggle, until it is past the second value.
SERIES_FLOOR, FIELD_FLOOR = (1e-9, 5e-6), (1e-6, 5e-5)
# A step can overshoot to a power, over that of all the data, from which no gradient leads back.
RUNAWAY = 1e6
JOINT_FLOOR = 1e-2  # over the noise level; the joint Hamiltonian is unbounded without
QUIET_SHARE = 0.02  # of the variance, which starts as noise where the readings give no first look
FOUND = 4.0  # nats by which a fit must beat noise alone; by chance, one in eight does
# A baseline that moves the spectrum by so many nats has outrun its moments, and is chosen again.
FAR_MOVE, MAX_CHOICES = 10.0, 3
SETTLING = 0.005  # nats a value; once a round gains less, a baseline is chosen


@dataclass(frozen=True)
class Settings:
    """The estimator's parameters, for standardised data."""

    hyper: Hyperpriors
    tuned: tuple[str, ...] = ()  # the hyperpriors that the evidence chooses
    noise: float | None = None
    lines: bool = True
    baseline: bool = True  # whether an autoregression may become the prior's mean
    align: bool = True  # whether the padding may change to suit the data
    solver: str = "auto"
    method: str = "marginal"
    derivative: str = "finite_difference"
    max_iter: int = 200
    tol: float = 0.005
    seed: int = 0
    report: Callable[[float], None] = lambda gain: None

    def goal(self, data: Observations) -> float:
        """Return the gain at which the rounds end. The log likelihood scatters by about √n."""
        return self.tol * float(np.sqrt(data.n_observed))


class Fit(NamedTuple):
    """A fitted spectrum, and how the rounds went."""

    spectrum: Spectrum
    hamiltonian: Hamiltonian  # the one minimised in the last round
    gains: list[float]  # nats, for each round
    converged: bool
    solves_converged: bool
    data: Observations
    doubt: Doubt = Doubt()  # about the choices of baseline and noise
    baseline_alone: bool = False
    posterior: GridPosterior | None = None  # of the last round


def fit_spectrum(data: Observations, settings: Settings) -> Fit:
    """Learn the spectrum of standardised data. Its grid may have other padding."""
    search, floor = None, floors(data)[0]
    if settings.align and data.grid.ndim == 1:
        data = data.on(suitable_grid([data], settings.lines))
    if settings.lines and data.grid.ndim == 1:
        search = LineSearch(data, settings.derivative)
    knots, rough = first_look(data, search, floor)
    tau = knots.from_nodes @ (rough.weight * np.log(rough.periodogram))
    tau /= knots.from_nodes @ rough.weight
    prior, theta = Prior(knots, settings.derivative), np.column_stack([tau, 0 * tau])
    spectrum = Spectrum(prior, settings.hyper, theta, floor, settings.noise or 0.0)
    spectrum = descend(rough, spectrum, 10 * settings.goal(data))[0]
    if settings.noise is None and not data.is_sketched:
        return _from_both_ends(data, settings, search, spectrum)
    if settings.noise is None:
        noise = FIRST_SHARE * floor_of(spectrum, rough.weight, data.width)
        spectrum = replace(spectrum, noise=noise, noise_prior=noise_prior(noise))
    if settings.method == "joint":
        if settings.noise is None:
            marginal = replace(settings, method="marginal")
            spectrum = _Steps(data, marginal, search).run(spectrum).spectrum
        settings = replace(settings, noise=spectrum.noise)
        floor = max(floor, JOINT_FLOOR * spectrum.noise)
        spectrum = replace(spectrum, floor=floor, noise_prior=None)
    return _Steps(data, settings, search).run(spectrum)


def _from_both_ends(
    data: Observations, settings: Settings, search: LineSearch | None, spectrum: Spectrum
) -> Fit:
    """Fit readings that give no picture of the field, such as differences.

    Their noise can pass for a part of the field: summed up, white differences are a random walk.
    The rounds hardly move along such a ridge, so they start from little noise and from much.
    """
    variance = np.mean(np.concatenate([part.readings for part in data.parts]) ** 2)
    fits = []
    for share in (QUIET_SHARE, FIRST_SHARE):
        noise = share * variance / data.gain
        start = spectrum.raised(np.full(spectrum.knots.size, np.log(1 - share)))
        start = replace(start, noise=noise, noise_prior=noise_prior(noise))
        fits.append(_Steps(data, settings, search).run(start))
    likelihoods = [fit.posterior.log_likelihood() for fit in fits if fit.posterior]
    evidence = np.subtract(likelihoods, [complexity(f.hamiltonian, f.spectrum) for f in fits])
    # The evidence would rather have no field at all than a random walk.
    noise_alone = -data.n_observed * (1 + np.log(2 * np.pi * variance)) / 2
    return fits[int(evidence.argmax()) if likelihoods[1] > noise_alone + FOUND else 0]


def floors(data: Observations) -> tuple[float, float]:
    return SERIES_FLOOR if data.grid.ndim == 1 else FIELD_FLOOR


def flat_fit(data: Observations, settings: Settings) -> Fit:
    """Return the white spectrum that stands in where there is nothing to learn from."""
    prior = Prior(Knots(data.grid, step=20.0))
    theta = np.zeros((prior.knots.size, 2))
    spectrum = Spectrum(prior, settings.hyper, theta, 0.0, settings.noise or 0.0)
    share = np.full(data.grid.half_shape, data.n_observed / data.grid.size)
    return Fit(spectrum, Hamiltonian.tangent(spectrum, share, share), [0.0], True, True, data)


class _Steps:
    """What a round does with the posterior: fit the spline, seek lines, choose a baseline."""

    hamiltonian: Hamiltonian

    def __init__(self, data: Observations, settings: Settings, search: LineSearch | None) -> None:
        self._data, self._settings, self._search = data, settings, search
        self.goal = settings.goal(data)
        self._choices, self._last_gain = MAX_CHOICES, np.inf
        self._doubt: Doubt | None = None
        self._told = 0.0 if settings.noise is None else np.inf
        # Single cells cannot tell noise from the field at all, so a prior holds its level.
        self._is_direct = data.width == data.gain == 1

    def run(self, spectrum: Spectrum) -> Fit:
        settings = self._settings
        rounds = Rounds(self.goal, settings.max_iter, settings.solver, settings.seed)
        spectrum, gains, posterior = rounds.run(self._data, spectrum, self._step)
        alone = None if settings.tuned else baseline_alone(spectrum, self.hamiltonian)
        spectrum = alone or spectrum
        if spectrum.noise and not self._is_direct:
            spectrum = with_some_field(self.hamiltonian, spectrum, self._told)
        doubt = self._doubt or Doubt.of(0.0, self._told / 2)
        converged = gains[-1] < self.goal, posterior.converged
        return Fit(
            spectrum,
            self.hamiltonian,
            gains,
            *converged,
            self._data,
            doubt,
            alone is not None,
            posterior,
        )

    def _step(self, spectrum: Spectrum, posterior: GridPosterior) -> tuple[Spectrum, float]:
        if self._settings.method == "joint":
            # The likeliest field passes for perfect data, so the noise stays out.
            noise = spectrum.noise
            field = power(self._data.grid.forward(posterior.denoise(posterior.mean, noise)))
            q = np.full(field.shape[1:], float(len(field)))
            spectrum, gain = self._fit(replace(spectrum, noise=0.0), field.sum(axis=0), q, 0.0)
            self.hamiltonian = Hamiltonian(
                self.hamiltonian.weight, self.hamiltonian.periodogram + noise
            )
            spectrum = replace(spectrum, noise=noise)
        else:
            a, q = posterior.moments()
            if spectrum.noise_prior and not self._is_direct:
                slope, self._told = posterior.noise_terms()
                spectrum = by_evidence(
                    spectrum, Hamiltonian.tangent(spectrum, a, q), slope, self._told
                )
            before = spectrum
            spectrum, gain = self._fit(spectrum, a * spectrum.total, q, self._settings.noise)
            # Modes that are alike all answer the same misfit, and so can swing to and fro.
            if self._last_gain < gain and spectrum.prior is before.prior:
                spectrum = replace(spectrum, theta=(spectrum.theta + before.theta) / 2)
            self._last_gain = gain
        if spectrum.noise_prior and spectrum.noise < spectrum.floor:
            # It would gain as much in each round by falling again.
            spectrum = replace(spectrum, noise=spectrum.floor, noise_prior=None)
        size = self._data.values.size
        if has_run_away := spectrum.on_nodes[1].max() > RUNAWAY * size:
            excess = np.maximum(spectrum.log_power - np.log(size), 0)
            spectrum, gain = spectrum.raised(-excess), gain + self.goal
        if (posterior.struggled or has_run_away) and spectrum.floor < floors(self._data)[1]:
            spectrum, gain = replace(spectrum, floor=10 * spectrum.floor), gain + self.goal
        self._settings.report(gain)
        return spectrum, gain

    def _fit(
        self, spectrum: Spectrum, periodogram: np.ndarray, q: np.ndarray, noise: float | None
    ) -> tuple[Spectrum, float]:
        """Fit to the periodogram of q values in each mode. A `noise` of None is learned."""

        def tangent(at: Spectrum) -> Hamiltonian:
            return Hamiltonian.tangent(at, periodogram / at.total, q)

        tolerance, hamiltonian = self.goal / 10, tangent(spectrum)
        spectrum, gain = descend(hamiltonian, spectrum, tolerance)
        for _ in range(3 if self._settings.tuned else 0):
            spectrum = retune(hamiltonian, spectrum, self._settings.tuned)
            spectrum, more = descend(hamiltonian, spectrum, tolerance)
            gain += more
        if self._search:
            spectrum, more = self._search.update(spectrum, periodogram, q, tolerance)
            gain += more
        if self._choices and gain < max(10 * self.goal, SETTLING * self._data.n_observed):
            before, spectrum = spectrum, self._choose(spectrum, periodogram, q, noise)
            loss = q * np.log(spectrum.total / before.total) + periodogram / spectrum.total - q
            if self._data.grid.total(loss) / 2 > self._data.n_observed:
                spectrum = before  # the skirts of a towering line have passed for noise
            move = self._data.grid.total(q * np.log(spectrum.total / before.total) ** 2) / 4
            self._choices = self._choices - 1 if spectrum.prior.baseline and move > FAR_MOVE else 0
            gain += move
        self.hamiltonian = tangent(spectrum)
        return spectrum, gain

    def _choose(
        self, spectrum: Spectrum, periodogram: np.ndarray, q: np.ndarray, noise: float | None
    ) -> Spectrum:
        """Refit round a baseline, or else with the spectrum's floor as the noise level."""
        if self._settings.baseline and (
            proposal := rebase(spectrum, periodogram, q, noise, self._told)
        ):
            spectrum, self._doubt = proposal
        elif noise is None and self._is_direct and not spectrum.prior.baseline:
            spectrum = with_noise(spectrum, floor_of(spectrum, spectrum.knots.gather(q), 1))
        else:
            return spectrum
        hamiltonian = Hamiltonian.tangent(spectrum, periodogram / spectrum.total, q)
        return descend(hamiltonian, spectrum, self.goal / 2)[0]
