"""A linear stochastic differential equation, and its fit to a record."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
from scipy import fft

from .. import _validation as check
from .._gp.observations import Observations
from .._gp.record import Record
from .._gp.spectrum import FEWEST, Geometry, Report, SpectrumModel
from .._runtime import single_threaded_blas
from .green import green
from .learn import Learner
from .modes import Modes
from .operator import Term
from .operator_loop import OperatorFit, Problem, fit_operator
from .report import lay_out
from .terms import pure_terms

HIGHEST_ORDER = 8  # beyond it, a spectrum spans more than double precision resolves


@dataclass(frozen=True)
class Equation:
    """``L phi = xi``, with the coefficient and its standard error for each term of L."""

    coefficients: dict[Term, float]
    std: dict[Term, float]

    def __str__(self) -> str:
        text = ""
        for term in sorted(self.coefficients, key=lambda term: (-term[0], -sum(term))):
            value, std = self.coefficients[term], self.std[term]
            text += f" {'-' if value < 0 else '+'} ({abs(value):.4g} ± {std:.2g}) {_name(term)}"
        return text.removeprefix(" +").strip() + " = ξ"

    def impulse_response(self, times: np.ndarray, geometry: Geometry) -> np.ndarray:
        """Return the response to a unit impulse at time 0, in the middle of any other axes."""
        terms, (step, *spacing) = list(self.coefficients), geometry.spacing
        order, shape = max(terms)[0], geometry.window[1:]
        if not order or (order, *[0] * len(shape)) not in terms:
            raise ValueError(
                "An impulse response needs the highest time derivative as a term of its own, "
                f"but terms={terms}. Add it, and fit again."
            )
        # Twice the room keeps the response from coming round an open axis at once.
        sizes = [n * (2 - wraps) for n, wraps in zip(shape, geometry.periodic[1:], strict=True)]
        axes = np.meshgrid(*map(fft.fftfreq, sizes), indexing="ij")
        wavenumbers = np.reshape(axes, (len(sizes), prod(sizes)))
        in_cells = np.array(list(self.coefficients.values())) / _powers(geometry.spacing, terms)
        response = green(terms, in_cells, wavenumbers, times.ravel() / step).reshape(-1, *sizes)
        for axis, n in enumerate(shape, start=1):
            response = fft.ifft(response, axis=axis).take(np.arange(n) - n // 2, axis)
        return response.real.reshape(times.shape + shape) / (step * prod(spacing))


def check_terms(terms: Any) -> None:
    """Check all that does not depend on the data."""

    def is_order(value: Any, least: int = 0) -> bool:
        return check.is_integer(value) and least <= value <= HIGHEST_ORDER

    valid = check.is_option(terms, "auto") or is_order(terms, 1)
    if isinstance(terms, Iterable) and not isinstance(terms, str):
        listed = _listed(terms)
        valid = all(all(map(is_order, term)) for term in listed) and any(map(any, listed))
        valid = valid and len(set(listed)) == len(listed)
    expected = (
        f"'auto', an order from 1 to {HIGHEST_ORDER}, or a list of distinct tuples of such "
        "orders with at least one derivative, such as [(0,), (1,)]"
    )
    check.require(valid, "terms", terms, expected)


@single_threaded_blas()
def learn_equation(
    learner: Learner, record: Record, terms: Any, max_iter: int, tol: float
) -> tuple[SpectrumModel, Equation]:
    """Fit an equation, starting from the free spectrum that the `learner` finds."""
    geometry = learner.geometry(record)
    wanted = _resolve(terms, len(geometry.window))
    free = learner.learn(record)
    _check_enough(free, len(wanted or pure_terms([1] * free.grid.ndim)))
    data = learner.observe(record).data.on(free.grid)
    spectrum = replace(free, noise_variance=free.noise_variance / data.gain).spectrum
    return _fit(learner, free, data, spectrum, wanted, max_iter, tol)


def _fit(
    learner: Learner,
    free: SpectrumModel,
    data: Observations,
    spectrum: np.ndarray,
    terms: tuple[Term, ...] | None,
    max_iter: int,
    tol: float,
) -> tuple[SpectrumModel, Equation]:
    """Fit to standardised data, whose total `spectrum` is that of the `free` model."""
    geometry, white = free.geometry, free.noise / data.gain
    modes = Modes(free.grid, geometry.periodic, learner.center)
    noise = None if learner.noise_variance is None else white
    problem = Problem(data, modes, noise, learner.solver, learner.seed, max_iter, tol)
    fit = fit_operator(problem, terms, spectrum, white)
    fit = fit._replace(noise=fit.noise * data.gain)

    unit = _powers(geometry.spacing, fit.terms) / (free.scale * np.sqrt(prod(geometry.spacing)))
    layers = fit.coefficients, fit.std
    by_term = (dict(zip(fit.terms, (unit * a).tolist(), strict=True)) for a in layers)
    return _as_spectrum(fit, free, noise is None), Equation(*by_term)


def _as_spectrum(fit: OperatorFit, free: SpectrumModel, learned_noise: bool) -> SpectrumModel:
    grid, density = free.grid, fit.power * free.scale**2 * prod(free.geometry.spacing)
    tau = lay_out(grid, np.log(density))
    report = Report(
        tau=tau,
        delta=np.zeros(tau.shape),
        log_psd_std=lay_out(grid, fit.log_power_std),
        line_frequencies=np.empty(0),
        sigma=0.0,
        mu=0.0,
        n_iter=fit.n_iter,
        converged=bool(fit.converged and fit.solves_converged),
        solves_converged=bool(fit.solves_converged),
    )
    return replace(
        free,
        psd=density * grid.multiplicity if grid.ndim == 1 else lay_out(grid, density),
        noise_variance=float(fit.noise * free.scale**2) if learned_noise else free.noise_variance,
        degrees_of_freedom=float(len(fit.terms) + learned_noise),
        report=report,
    )


def _resolve(terms: Any, ndim: int) -> tuple[Term, ...] | None:
    """Return the terms for a field of so many axes, or None to have them chosen."""
    if isinstance(terms, str):
        return None
    if check.is_integer(terms):
        return pure_terms([terms] * ndim)
    listed = _listed(terms)
    expected = f"tuples of {ndim} order(s), one for each axis of X that is longer than 1"
    check.require(all(len(term) == ndim for term in listed), "terms", terms, expected)
    return tuple(tuple(map(int, term)) for term in listed)


def _listed(terms: Iterable[Any]) -> list[tuple[Any, ...]]:
    return [tuple(term) if np.iterable(term) else (term,) for term in terms]


def _check_enough(free: SpectrumModel, n_terms: int) -> None:
    if free.n_observed < n_terms + FEWEST:
        raise ValueError(
            f"X has {free.n_observed} sample(s) that are not missing, but {n_terms} terms need "
            f"at least {n_terms + FEWEST}. Pass more data, or fewer terms."
        )
    if free.constant:
        raise ValueError(
            f"X is {free.mean} everywhere, which no stochastic equation describes. Pass data "
            "that vary."
        )


def _powers(spacing: tuple[float, ...], terms: Iterable[Term]) -> np.ndarray:
    """Return what each term's derivative per cell is, over that per unit of `spacing`."""
    return np.prod(np.power(spacing, list(terms)), axis=1)


def _name(term: Term) -> str:
    def raised(symbol: str, order: int) -> str:
        return symbol + ("" if order == 1 else str(order).translate(_SUPERSCRIPTS))

    d = "d" if len(term) == 1 else "∂"
    below = "".join(raised(d + axis, n) for axis, n in zip("txyzuv", term, strict=False) if n)
    return f"{raised(d, sum(term))}φ/{below}" if below else "φ"


_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
