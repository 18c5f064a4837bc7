"""Preconditioned L-BFGS on a Hamiltonian."""

import numpy as np
from scipy.optimize import minimize

from .._numerics.linalg import BandedCholesky
from .hamiltonian import Hamiltonian, Spectrum, curvature_band
from .knots import Knots

MAX_RESTARTS = 30
STEPS_PER_RESTART = 12
DAMPING = 1e-3  # added curvature, which bounds the steps that nothing else constrains


def descend(
    hamiltonian: Hamiltonian, spectrum: Spectrum, tolerance: float
) -> tuple[Spectrum, float]:
    """Minimise to about `tolerance` nats. Return the minimum and the nats gained.

    The preconditioner goes stale as the spectrum moves, so L-BFGS restarts with a new one.
    """
    gained = 0.0
    for _ in range(MAX_RESTARTS):
        spectrum, gain, settled = _run(hamiltonian, spectrum, tolerance)
        gained += gain
        if settled or gain < tolerance:
            break
    return spectrum, gained


class Pace:
    """Aitken's rule for the outer rounds: longer steps while they agree, else shorter."""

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
            self._factor = np.clip(self._factor * shrinking / (change @ change), 0.1, 2)
        # Far from the minimum the rounds are not linear, and a much longer step is a risk.
        move = after.theta - before.theta
        return after.moved(min(self._factor - 1, 1 / max(np.abs(move).max(), 1e-9)) * move)


def _run(
    hamiltonian: Hamiltonian, start: Spectrum, tolerance: float
) -> tuple[Spectrum, float, bool]:
    """Run L-BFGS in variables in which the curvature at the start is near the identity."""
    # The secant to each node's own optimum is a safer curvature than the tangent.
    excess = np.log(hamiltonian.periodogram / start.on_nodes[1]).clip(min=1e-3)
    fisher = hamiltonian.fisher(start) * np.expm1(excess) / excess
    band = curvature_band(start, (start.knots.from_nodes @ fisher)[None])
    band[0] += DAMPING
    factor = BandedCholesky(band)
    # The noise level borders the band matrix with one more row.
    border, corner = np.zeros(band.shape[1]), 1.0
    if start.noise_prior is not None:
        cross, own = hamiltonian.noise_fisher(start)
        border = factor.solve_factor(cross)
        corner = np.sqrt(max(own - float(border @ border), 1e-3 * own))

    def evaluate(spectrum: Spectrum) -> tuple[float, np.ndarray]:
        value, gradient, noise_gradient = hamiltonian(spectrum)
        white = factor.solve_factor(gradient.ravel())
        return value, np.append(white, (noise_gradient - border @ white) / corner)

    initial, gradient = evaluate(start)
    # SciPy's first step has length 1; in these units that is Newton's step.
    unit = float(np.linalg.norm(gradient))
    if unit**2 < tolerance:
        return start, 0.0, True

    def at(y: np.ndarray) -> Spectrum:
        noise_step = unit * y[-1] / corner
        step = factor.solve_factor(unit * y[:-1] - noise_step * border, transpose=True)
        return start.moved(step, noise_step)

    def objective(y: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = evaluate(at(y)) if y.any() else (initial, gradient)
        return (value - initial) / unit**2, slope / unit

    far = excess.max() > 4
    options = {
        "maxiter": 3 if far else STEPS_PER_RESTART,
        "ftol": tolerance / unit**2 / 4,
        "gtol": 0,
    }
    result = minimize(
        objective, np.zeros(len(gradient)), jac=True, method="L-BFGS-B", options=options
    )
    gain = -result.fun * unit**2
    if not gain > 0:
        return start, 0.0, True
    # After a long way a restart checks the end, unless that takes a field's dear factor.
    is_level = start.knots.grid.ndim > 1 and unit**2 * (result.jac @ result.jac) < tolerance
    return at(result.x), gain, result.status == 0 and (is_level or gain < 100 * tolerance)
