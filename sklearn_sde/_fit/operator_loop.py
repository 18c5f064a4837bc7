"""From data and their free spectrum to the operator that maximises the marginal likelihood."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._gp.kernel import Kernel
from .._gp.observations import Indirect, Observations
from .._gp.posterior import GridPosterior
from .._gp.process import condition
from .green import stable_form
from .hamiltonian import NoisePrior
from .loop import FIELD_FLOOR, SERIES_FLOOR
from .modes import Modes
from .operator import Basis, Operator, Term
from .response import pull
from .terms import Search, Trial
from .whittle import Whittle

VAGUE = 1e-8  # prior precision of a parameter, which leaves an undetermined one a finite error
NOISE_PRECISION = 0.01  # the same for the log noise level, which is free to vanish


class Problem(NamedTuple):
    """Standardised data, and how to fit them. A `noise` of None is learned."""

    data: Observations
    modes: Modes
    noise: float | None
    solver: str
    seed: int
    max_iter: int
    tol: float  # nats

    @property
    def floor(self) -> float:
        return SERIES_FLOOR if self.data.grid.ndim == 1 else FIELD_FLOOR


class OperatorFit(NamedTuple):
    """The coefficients in units of cells, and the spectrum that they make."""

    terms: tuple[Term, ...]
    coefficients: np.ndarray
    std: np.ndarray
    power: np.ndarray
    log_power_std: np.ndarray
    noise: float
    n_iter: int
    converged: bool
    solves_converged: bool


class _Rounds(NamedTuple):
    operator: Operator
    noise: float
    gains: list[float]
    solves_converged: bool


def fit_operator(
    problem: Problem, terms: Sequence[Term] | None, free: np.ndarray, white: float = 0.0
) -> OperatorFit:
    """Fit these terms, or those that the evidence chooses.

    `free` is a total spectrum. A response needs to know its `white` part, the noise.
    """
    data, modes = problem.data, problem.modes
    posterior = condition(data, Kernel(data.grid, free), problem.solver, problem.seed, noise=white)
    tangent, held = modes.tangent(free, *posterior.moments()), _held(problem, posterior, white)
    search = Search(modes, tangent, problem.noise, problem.floor, held)
    start = search.choose() if terms is None else search.fit(terms)
    basis = modes.basis(start.terms, modes.frequencies)
    operator, noise, gains, solves_converged = _iterate(problem, start, basis, posterior)

    coefficients = stable_form(start.terms, operator.coefficients)
    operator = replace(operator, parameters=coefficients / operator.units)
    raw = np.exp(operator.log_power(basis))
    power = modes.symmetric(raw) + problem.floor
    slopes = np.array([modes.symmetric(row) for row in operator.jacobian(basis) * raw])
    parts = [average_information(problem, part, power, noise, slopes) for part in data.parts]
    information, solved = sum(part[0] for part in parts), all(part[1] for part in parts)
    covariance = _invert(information + np.diag([VAGUE] * len(slopes) + [NOISE_PRECISION]))[:-1, :-1]
    variance = np.einsum("i...,ij,j...->...", slopes, covariance, slopes)
    std = np.sqrt(covariance.diagonal()) * operator.units
    return OperatorFit(
        terms=start.terms,
        coefficients=coefficients,
        std=np.maximum(std, _least_std(search, start, coefficients)),
        power=power,
        log_power_std=np.sqrt(np.maximum(variance, 0)) / power,
        noise=noise,
        n_iter=len(gains),
        converged=gains[-1] < problem.tol,
        solves_converged=solves_converged and solved,
    )


def _iterate(problem: Problem, start: Trial, basis: Basis, posterior: GridPosterior) -> _Rounds:
    """Solve for the field and fit the tangent, in turn, until no gain."""
    data, modes, floor = problem.data, problem.modes, problem.floor
    operator, noise = start.fit.shape, start.fit.noise
    binned = modes.basis(start.terms, modes.bin_frequencies)
    gains: list[float] = []
    gain, pace, last_step = np.inf, 1.0, np.zeros(len(start.terms))
    while gain >= problem.tol and len(gains) < problem.max_iter:
        total = modes.symmetric(np.exp(operator.log_power(basis))) + floor + noise
        covariance = Kernel(data.grid, total)
        tolerance = max(problem.tol / 4, min(0.01 * gain, 1))
        posterior = condition(
            data, covariance, problem.solver, problem.seed, tolerance, posterior, noise
        )
        tangent = modes.tangent(total, *posterior.moments())
        # The ratio to the spectrum is what counts, whatever binning did to that.
        now = np.exp(operator.log_power(binned)) + floor + noise
        whittle = Whittle(
            binned,
            tangent.weight,
            tangent.periodogram / tangent.total * now,
            floor,
            _held(problem, posterior, noise),
        )
        best = whittle.fit(operator, noise, problem.noise is None, settled=problem.tol / 4)
        before = whittle.evaluate(operator, noise).misfit
        step = best.shape.parameters - operator.parameters
        # A round that undoes the last has overshot.
        pace = pace / 2 if step @ last_step < -0.5 * last_step @ last_step else min(1.2 * pace, 1)
        operator = replace(operator, parameters=operator.parameters + pace * step)
        noise, last_step = noise + pace * (best.noise - noise), step
        gains.append(gain := pace * (before - best.misfit))
    return _Rounds(operator, noise, gains, posterior.converged)


def _held(problem: Problem, posterior: GridPosterior, noise: float) -> NoisePrior | None:
    """Return what the tangent through a response misses of the noise level's likelihood."""
    if problem.noise is None and isinstance(problem.data, Indirect):
        return pull(noise, *posterior.noise_terms())
    return None


def _least_std(search: Search, fit: Trial, coefficients: np.ndarray) -> np.ndarray:
    """Return errors that reach the simpler equations which fit about as well.

    A superfluous term follows chance bumps, where the curvature overstates its precision.
    """
    least = np.zeros(len(coefficients))
    for rival, loss in search.rivals(fit):
        stable = stable_form(rival.terms, rival.fit.shape.coefficients)
        theirs = dict(zip(rival.terms, stable, strict=True))
        distance = np.abs(np.abs(coefficients) - np.abs([theirs.get(t, 0) for t in fit.terms]))
        least = np.maximum(least, distance / np.sqrt(max(2 * loss, 1)))
    return least


def average_information(
    problem: Problem, data: Observations, power: np.ndarray, noise: float, changes: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Return the likelihood's curvature along changes of the field's spectrum, then log noise.

    The mean of the observed and the expected curvature, ``d' C^-1 C_i C^-1 C_j C^-1 d / 2``,
    takes one solve for each change, and no trace. Also tell whether the solves converged.
    """
    covariance, converged = Kernel(data.grid, power + noise), []

    def solve(readings: np.ndarray) -> np.ndarray:
        size = np.sqrt(np.mean(readings**2) / data.gain) or 1.0
        other = data.with_readings(readings / size)
        posterior = condition(other, covariance, problem.solver, 0, noise=noise)
        weights = size * posterior.weights[None]
        converged.append(posterior.converged)
        return weights

    weights = solve(data.readings)
    images = [data.observe(data.grid.filter(data.back_project(weights), c)) for c in changes]
    stacked = np.vstack([*images, data.gain * noise * (problem.noise is None) * weights])
    information = stacked @ np.vstack([solve(image) for image in stacked]).T
    return (information + information.T) / 4, all(converged)


def _invert(matrix: np.ndarray) -> np.ndarray:
    """Invert a curvature that the solves' errors may have left slightly indefinite."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return (vectors / np.maximum(values, 1e-12)) @ vectors.T / np.outer(scale, scale)
