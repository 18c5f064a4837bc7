"""The maximum-likelihood fit of an equation, with the standard errors of its coefficients.

``d`` is the observations and ``C`` their covariance. Until the result is converted to the user's
units, values are standardised and derivatives are per cell.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from .._data.gridded import Observations
from .._data.record import Record
from .._gp.kernels import Kernel
from .._gp.solvers.base import AnyGridSolver
from .._gp.solvers.select import grid_solver
from .._gp.spectrum import MIN_OBSERVATIONS_FOR_SPECTRUM, Report, SpectrumModel
from .._spectrum.iterate import power_floors
from .._spectrum.learn import Learner
from .._spectrum.noise import noise_prior
from .._spectrum.objective.outer_loop import OuterLoop
from .._spectrum.objective.whittle import Candidate, Whittle
from .._spectrum.summary import to_public_order, to_public_psd
from .._utils.fft import Grid
from .._utils.runtime import single_threaded_blas
from .modes import Modes
from .operator import Operator
from .search import EquationSearch, Trial
from .solution import Equation, stable_form, unit_factors
from .terms import Term, pure_terms, resolve_forcing, resolve_terms

# Vague priors, which keep the standard errors finite where the data say nothing.
PARAMETER_PRIOR_PRECISION = 1e-8
LOG_NOISE_PRIOR_PRECISION = 0.01
# For the Fisher information, scaled to a unit diagonal. Inexact solves can leave it indefinite.
MIN_INFORMATION_EIGENVALUE = 1e-12


@single_threaded_blas()
def learn_equation(
    learner: Learner,
    record: Record,
    terms: str | int | Sequence[Term],
    forcing: str | int,
    max_iter: int,
    tol: float,
) -> tuple[SpectrumModel, Equation, np.ndarray]:
    """Fit an equation to a record, starting from the nonparametric spectrum that `learner` fits.

    `terms`, `forcing`, `max_iter` and `tol` are the parameters of `LinearSDE`.

    Returns
    -------
    model : SpectrumModel
        The equation's spectrum and the noise level.
    equation : Equation
        Its coefficients and their standard errors.
    correlation : ndarray of shape (n_terms, n_terms)
        That of those errors.
    """
    ndim = len(learner.geometry(record).window)
    given_terms = resolve_terms(terms, ndim)
    given_forcing = resolve_forcing(forcing, given_terms, ndim)
    free_model = learner.learn(record)
    _check_enough_data(free_model, given_terms, given_forcing)

    learn_noise = learner.noise_variance is None
    data = learner.standardize(record).data.on(free_model.grid)
    modes = Modes(free_model.grid, free_model.geometry.periodic, learner.center)
    search = EquationSearch(modes, _nonparametric_solver(free_model, data, learner), learn_noise)
    if given_terms is None:
        start = search.select_terms(given_forcing)
    else:
        assert given_forcing is not None
        start = search.fit(given_terms, given_forcing)

    likelihood = _MarginalLikelihood(data, modes, start, learn_noise, tol)
    initial = likelihood.candidate(start.fit.shape, start.fit.noise)
    iterations = OuterLoop(tol, max_iter, learner.solver, learner.seed)
    fit, gains, posterior = iterations.run(data, initial, likelihood.step)

    n_terms = len(start.terms)
    units = fit.shape.units
    coefficients, forcing_coefficients = _stable_coefficients(start, fit.shape)
    operator = Operator(np.append(coefficients, forcing_coefficients[1:]) / units, units)
    spectrum, jacobian = likelihood.spectrum_and_jacobian(operator)
    covariance, covariance_converged = _parameter_covariance(data, learner, fit, jacobian)
    curvature_std = (np.sqrt(covariance.diagonal()) * units)[:n_terms]
    correlation = (covariance * np.outer(units, units))[:n_terms, :n_terms]
    correlation /= np.outer(curvature_std, curvature_std)
    std = np.maximum(curvature_std, search.min_std_errors(start, coefficients))

    spectrum_variance = np.einsum("i...,ij,j...->...", jacobian, covariance, jacobian)
    density = spectrum * free_model.scale**2 * prod(free_model.geometry.spacing)
    report = _report(
        free_model.grid,
        density,
        log_psd_std=np.sqrt(np.maximum(spectrum_variance, 0)) / spectrum,
        n_iter=len(gains),
        iterations_converged=bool(gains[-1] < tol),
        solves_converged=bool(covariance_converged and posterior.converged),
    )
    n_parameters = n_terms + start.forcing
    noise_variance = free_model.noise_variance
    if learn_noise:
        n_parameters += 1
        noise_variance = float(fit.noise * data.gain * free_model.scale**2)
    model = replace(
        free_model,
        psd=to_public_psd(free_model.grid, density),
        noise_variance=noise_variance,
        degrees_of_freedom=float(n_parameters),
        report=report,
    )
    equation = _equation_in_units(model, start.terms, coefficients, std, forcing_coefficients)
    return model, equation, correlation


def _check_enough_data(
    free_model: SpectrumModel, terms: Sequence[Term] | None, forcing: int | None
) -> None:
    """Refuse data that are constant, or too few for the equation.

    If `terms` is None, they are yet to be chosen, and the smallest candidate equation counts.
    """
    if terms is None:
        terms = pure_terms([1] * free_model.grid.ndim)
    n_terms = len(terms) if forcing is None else len(terms) + forcing
    n_required = n_terms + MIN_OBSERVATIONS_FOR_SPECTRUM
    if free_model.n_observed < n_required:
        raise ValueError(
            f"X has {free_model.n_observed} sample(s) that are not missing, but {n_terms} terms "
            f"need at least {n_required}. Pass more data, or fewer terms."
        )
    if free_model.constant:
        raise ValueError(
            f"X is {free_model.mean} everywhere, which no stochastic equation describes. Pass data "
            "that vary."
        )


def _nonparametric_solver(
    free_model: SpectrumModel, data: Observations, learner: Learner
) -> AnyGridSolver:
    """Return a solver that conditions the field on the data, under the nonparametric spectrum."""
    # The solvers take the noise as a white part of the field. The response multiplies the variance
    # of such a field by `gain`, so that is divided out.
    model = replace(free_model, noise_variance=free_model.noise_variance / data.gain)
    kernel = Kernel(free_model.grid, model.spectrum)
    return grid_solver(data, kernel, learner.solver, learner.seed, noise=model.noise)


class _MarginalLikelihood:
    """The likelihood of an equation with the terms of `trial`, with the field integrated out.

    `step` is one outer iteration of its maximisation. `tol` is the gain, in nats, at which those
    iterations end.
    """

    def __init__(
        self, data: Observations, modes: Modes, trial: Trial, learn_noise: bool, tol: float
    ) -> None:
        self._modes = modes
        self._learn_noise = learn_noise
        self._tol = tol
        self._floor = power_floors(data).initial
        self._mode_basis = modes.basis(trial.terms, modes.frequencies, trial.forcing)
        self._bin_basis = modes.basis(trial.terms, modes.bin_frequencies, trial.forcing)

    def candidate(self, operator: Operator, noise: float) -> Candidate[Operator]:
        """Return an operator with its total spectrum on all modes. The misfit is not computed."""
        spectrum = self._modes.as_spectrum(np.exp(operator.log_power(self._mode_basis)))
        return Candidate(operator, noise, spectrum + self._floor + noise, 0.0)

    def step(
        self, current: Candidate[Operator], posterior: AnyGridSolver
    ) -> tuple[Candidate[Operator], float]:
        """Fit the periodogram of the current posterior. Return the fit and its gain in nats."""
        weight, ratio = self._modes.binned_periodogram(posterior)
        prior = None
        if self._learn_noise:
            prior = noise_prior(current.noise, *posterior.noise_terms())
        # The likelihood's gradient depends on the periodogram over the spectrum. `Whittle` divides
        # by the spectrum at the bins' frequencies, so that ratio is multiplied by it first. The
        # floor is the white power that keeps the covariance solvable.
        total = np.exp(current.shape.log_power(self._bin_basis)) + self._floor + current.noise
        whittle = Whittle(self._bin_basis, weight, ratio * total, self._floor, prior)
        best = whittle.fit(current.shape, current.noise, self._learn_noise, self._tol / 4)
        gain = whittle.evaluate(current.shape, current.noise).misfit - best.misfit
        return self.candidate(best.shape, best.noise), gain

    def spectrum_and_jacobian(self, operator: Operator) -> tuple[np.ndarray, np.ndarray]:
        """Return an operator's spectrum on all modes, without noise, and its derivatives.

        They have the shapes ``half_shape`` and (n_parameters, *half_shape).
        """
        power = np.exp(operator.log_power(self._mode_basis))
        derivatives = operator.jacobian(self._mode_basis) * power
        return (
            self._modes.as_spectrum(power) + self._floor,
            np.array([self._modes.as_spectrum(row) for row in derivatives]),
        )


def _stable_coefficients(trial: Trial, operator: Operator) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of L and of M, constant included, each in its stable form.

    Several equations have the same spectrum. The stable form is the one with the fewest growing
    solutions.
    """
    of_terms, of_forcing = np.split(operator.coefficients, [len(trial.terms)])
    return (
        stable_form(trial.terms, of_terms),
        stable_form(pure_terms([trial.forcing]), np.append(1, of_forcing)),
    )


def _parameter_covariance(
    data: Observations, learner: Learner, fit: Candidate[Operator], jacobian: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Return the covariance of the operator's parameters, and whether its solves converged.

    It is the inverse of the average of the observed and the expected Fisher information::

        I_ij = d' C^-1 C_i C^-1 C_j C^-1 d / 2

    where C_i is the derivative of C in parameter i. This takes one solve per parameter, and no
    trace. The log noise level is one more parameter, and is marginalised out. `jacobian` holds the
    derivatives of the spectrum, with shape (n_parameters, *half_shape).
    """
    kernel = Kernel(data.grid, fit.total)
    converged = []

    def solve(part: Observations, rhs: np.ndarray) -> np.ndarray:
        """Return ``C^-1 rhs``. The solver's tolerance assumes values of order 1."""
        scale = np.sqrt(np.mean(rhs**2) / data.gain)
        if scale == 0:
            scale = 1.0
        scaled = part.with_observed_values(rhs / scale)
        solver = grid_solver(scaled, kernel, learner.solver, 0, noise=fit.noise)
        solution = scale * solver.weights
        converged.append(solver.converged)
        return solution

    # The derivative of C in the log noise level is this multiple of the identity.
    noise_derivative = data.gain * fit.noise if learner.noise_variance is None else 0.0
    information = np.diag([PARAMETER_PRIOR_PRECISION] * len(jacobian) + [LOG_NOISE_PRIOR_PRECISION])
    for part in data.parts:
        weights = solve(part, part.observed_values)  # C^-1 d
        field = part.back_project(weights[None])
        rows = [part.observe(data.grid.filter(field, derivative)) for derivative in jacobian]
        vectors = np.vstack([*rows, noise_derivative * weights])  # C_i C^-1 d
        products = vectors @ np.transpose([solve(part, vector) for vector in vectors])
        information += (products + products.T) / 4  # half the products, made exactly symmetric
    return _positive_definite_inverse(information)[:-1, :-1], all(converged)


def _positive_definite_inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert a symmetric matrix, after raising eigenvalues that are not safely positive."""
    scale = np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal())))
    eigenvalues, vectors = np.linalg.eigh(matrix / scale)
    return (vectors / np.maximum(eigenvalues, MIN_INFORMATION_EIGENVALUE)) @ vectors.T / scale


def _report(
    grid: Grid,
    density: np.ndarray,
    *,
    log_psd_std: np.ndarray,
    n_iter: int,
    iterations_converged: bool,
    solves_converged: bool,
) -> Report:
    """Return the `Report` of an equation, which has no peak term, lines or smoothness priors.

    `density` is two-sided. It and `log_psd_std` have the shape ``grid.half_shape``.
    """
    tau = to_public_order(grid, np.log(density))
    return Report(
        tau=tau,
        delta=np.zeros(tau.shape),
        log_psd_std=to_public_order(grid, log_psd_std),
        line_frequencies=np.empty(0),
        sigma=0.0,
        mu=0.0,
        n_iter=n_iter,
        converged=solves_converged and iterations_converged,
        solves_converged=solves_converged,
    )


def _equation_in_units(
    model: SpectrumModel,
    terms: Sequence[Term],
    coefficients: np.ndarray,
    std: np.ndarray,
    forcing: np.ndarray,
) -> Equation:
    """Convert the coefficients of L, their standard errors, and those of M to the user's units."""
    spacing = model.geometry.spacing
    # In the user's units, xi has unit spectral density rather than unit variance per cell.
    factors = unit_factors(spacing, terms) / (model.scale * np.sqrt(prod(spacing)))
    forcing_order = len(forcing) - 1
    forcing = forcing / forcing[0] * spacing[0] ** np.arange(forcing_order + 1)
    forcing_terms = pure_terms([forcing_order] * len(spacing))
    return Equation(
        coefficients=dict(zip(terms, (factors * coefficients).tolist(), strict=True)),
        std=dict(zip(terms, (factors * std).tolist(), strict=True)),
        forcing=dict(zip(forcing_terms, forcing.tolist(), strict=True)),
    )
