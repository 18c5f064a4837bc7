"""The modes of an equation in time: the period and the decay time of each root of ``L(s)``."""

import numpy as np
from numpy.polynomial import polynomial

from .solution import Equation


def modes_of(equation: Equation, correlation: np.ndarray, step: float) -> dict[str, np.ndarray]:
    """Return `LinearSDE.modes_`, with errors to first order in those of the coefficients.

    `correlation` is that of the coefficients' errors. Times are counted in a `step` of the series
    until the end, since the powers of a small unit would ruin the accuracy of the roots.
    """
    orders = np.array([order for (order,) in equation.coefficients])
    coefficients = np.zeros(orders.max() + 1)
    coefficients[orders] = np.array(list(equation.coefficients.values())) / step**orders
    std = np.array(list(equation.std.values())) / step**orders

    roots = polynomial.polyroots(coefficients).astype(complex)
    roots = roots[roots.imag >= 0]  # one of each conjugate pair
    roots = roots[np.argsort(np.abs(roots.real))]
    decay_rates, angular_frequencies = np.abs(roots.real), np.abs(roots.imag)

    # A root at 0, a pure decay and a double root all give infinite or undefined values on purpose.
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = polynomial.polyval(roots, polynomial.polyder(coefficients))
        changes = -(roots[:, None] ** orders) / slopes[:, None] * std  # for one error of each term
        rate_std = np.sqrt(np.sum(changes.real @ correlation * changes.real, axis=1))
        frequency_std = np.sqrt(np.sum(changes.imag @ correlation * changes.imag, axis=1))
        period = 2 * np.pi * step / angular_frequencies
        decay_time = step / decay_rates
        period_std = period * frequency_std / angular_frequencies
        decay_time_std = decay_time * rate_std / decay_rates
    return {
        "period": period,
        "period_std": np.where(np.isinf(period), np.nan, period_std),
        "decay_time": decay_time,
        "decay_time_std": np.where(np.isinf(decay_time), np.nan, decay_time_std),
    }
