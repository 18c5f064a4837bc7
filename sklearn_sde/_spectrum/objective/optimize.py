"""Minimisation of a `Hamiltonian` by preconditioned L-BFGS.

The smoothness priors make the problem very ill-conditioned. But its Hessian is banded, so a
Cholesky factor is cheap, and L-BFGS runs in variables in which the Hessian is near the identity.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..._utils.linalg import BandedCholesky
from .hamiltonian import Hamiltonian, Spectrum, curvature_band

MAX_RESTARTS = 30
MAX_STEPS_PER_RESTART = 12
# Where the periodogram exceeds the spectrum by more than this in the log, the Hessian is about to
# change a lot, so the restart comes sooner.
FAR_LOG_EXCESS = 4
MAX_STEPS_WHEN_FAR = 3
MIN_LOG_EXCESS = 1e-3  # keeps expm1(x) / x defined, and at least 1
LARGE_GAIN_FACTOR = 100  # a run that gains so many tolerances is checked by a restart
DAMPING = 1e-3  # added to the Hessian's diagonal, to bound steps that nothing else constrains
MIN_NOISE_PIVOT_FRACTION = 1e-3  # of its diagonal entry, to keep the bordered factor regular


class Minimum(NamedTuple):
    """The result of a minimisation."""

    spectrum: Spectrum
    gain: float  # the decrease of the Hamiltonian, in nats


def minimize_hamiltonian(hamiltonian: Hamiltonian, spectrum: Spectrum, tolerance: float) -> Minimum:
    """Minimise over theta and any free noise level, to within about `tolerance` nats.

    The preconditioner goes stale as the spectrum moves, so L-BFGS restarts with a new one.
    """
    total_gain = 0.0
    for _ in range(MAX_RESTARTS):
        (spectrum, gain), converged = _run_lbfgs(hamiltonian, spectrum, tolerance)
        total_gain += gain
        if converged or gain < tolerance:
            break
    return Minimum(spectrum, total_gain)


class _Preconditioner:
    """A Cholesky factor R of the approximate Hessian in ``(theta.ravel(), log noise)``.

    The noise level borders the banded factor of theta with one more row::

        R = | banded  0     |
            | border  pivot |

    In the whitened variables ``y = R' step``, the Hessian is near the identity. `log_excess` is
    ``log(I / S)`` at each node, bounded below by a small positive number.
    """

    def __init__(self, hamiltonian: Hamiltonian, start: Spectrum, log_excess: np.ndarray) -> None:
        # Where I > S, the expected curvature would give too long a step. This factor gives the
        # slope of the gradient's secant from here to the node's optimum, S = I.
        node_curvature = hamiltonian.fisher(start) * np.expm1(log_excess) / log_excess
        band = curvature_band(start, (start.knots.from_nodes @ node_curvature)[None])
        band[0] += DAMPING
        self._banded = BandedCholesky(band)
        if start.noise_prior is None:
            self._border = np.zeros(band.shape[1])
            self._pivot = 1.0
        else:
            cross, diagonal = hamiltonian.noise_fisher(start)
            self._border = self._banded.solve_factor(cross)
            schur_complement = diagonal - float(self._border @ self._border)
            self._pivot = np.sqrt(max(schur_complement, MIN_NOISE_PIVOT_FRACTION * diagonal))

    def whiten_gradient(self, gradient: np.ndarray, noise_gradient: float) -> np.ndarray:
        """Return the gradient in y, by solving with R."""
        whitened = self._banded.solve_factor(gradient.ravel())
        return np.append(whitened, (noise_gradient - self._border @ whitened) / self._pivot)

    def unwhiten_step(self, y: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the steps in ``theta.ravel()`` and in log noise, by solving with R'."""
        noise_step = y[-1] / self._pivot
        step = self._banded.solve_factor(y[:-1] - noise_step * self._border, transpose=True)
        return step, noise_step


def _run_lbfgs(hamiltonian: Hamiltonian, start: Spectrum, tolerance: float) -> tuple[Minimum, bool]:
    """Take a few steps with one preconditioner. Return the result, and whether it is final."""
    log_excess = np.log(hamiltonian.periodogram / start.on_nodes.total).clip(min=MIN_LOG_EXCESS)
    preconditioner = _Preconditioner(hamiltonian, start, log_excess)

    def evaluate(spectrum: Spectrum) -> tuple[float, np.ndarray]:
        value, gradient, noise_gradient = hamiltonian(spectrum)
        return value, preconditioner.whiten_gradient(gradient, noise_gradient)

    start_value, start_gradient = evaluate(start)
    # SciPy's first step has length 1. Measuring y in this unit makes that step Newton's.
    newton_length = float(np.linalg.norm(start_gradient))
    if newton_length**2 < tolerance:
        return Minimum(start, 0.0), True

    def spectrum_at(y: np.ndarray) -> Spectrum:
        return start.moved(*preconditioner.unwhiten_step(newton_length * y))

    def scaled_objective(y: np.ndarray) -> tuple[float, np.ndarray]:
        if y.any():
            value, gradient = evaluate(spectrum_at(y))
        else:
            value, gradient = start_value, start_gradient
        return (value - start_value) / newton_length**2, gradient / newton_length

    is_far = log_excess.max() > FAR_LOG_EXCESS
    options = {
        "maxiter": MAX_STEPS_WHEN_FAR if is_far else MAX_STEPS_PER_RESTART,
        "ftol": tolerance / newton_length**2 / 4,
        "gtol": 0,
    }
    origin = np.zeros(len(start_gradient))
    result = minimize(scaled_objective, origin, jac=True, method="L-BFGS-B", options=options)
    gain = -result.fun * newton_length**2
    if not gain > 0:  # also if it is NaN
        return Minimum(start, 0.0), True

    # After a large gain, a restart checks the result. A field's preconditioner is expensive, so
    # there a small gradient is proof enough.
    is_trusted = gain < LARGE_GAIN_FACTOR * tolerance
    if not is_trusted and start.knots.grid.ndim > 1:
        is_trusted = newton_length**2 * (result.jac @ result.jac) < tolerance
    return Minimum(spectrum_at(result.x), gain), result.status == 0 and is_trusted
