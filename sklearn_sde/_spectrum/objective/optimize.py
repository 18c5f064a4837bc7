"""The optimisers: the outer rounds, and within a round L-BFGS or Fisher's scoring."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.optimize import minimize

from ..._data.observations import Observations
from ..._gp.kernel import Kernel
from ..._gp.posterior import GridPosterior
from ..._gp.process import condition
from ..._utils.linalg import BandedCholesky
from .hamiltonian import Hamiltonian, NoisePrior, Spectrum, curvature_band

MAX_STEPS = 30  # of Fisher's scoring, and restarts of L-BFGS
STEPS_PER_RESTART = 12
DAMPING = 1e-3  # added curvature, which bounds the steps that nothing else constrains
SETTLED = 0.05  # nats at which Fisher's scoring stops


class Model(Protocol):
    """What a round needs of a spectrum."""

    @property
    def total(self) -> np.ndarray: ...

    @property
    def noise(self) -> float: ...


class Shape(Protocol):
    """A dataclass that describes a spectrum by parameters of order 1."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def parameters(self) -> np.ndarray: ...

    def log_power(self, at: Any) -> np.ndarray: ...

    def jacobian(self, at: Any) -> np.ndarray: ...


S = TypeVar("S", bound=Shape, covariant=True)
T = TypeVar("T", bound=Shape)
M = TypeVar("M", bound=Model)


class Rounds(NamedTuple):
    """How to run the rounds. They end when one gains less than `goal` nats."""

    goal: float
    max_iter: int
    solver: str
    seed: int

    def run(
        self, data: Observations, model: M, step: Callable[[M, GridPosterior], tuple[M, float]]
    ) -> tuple[M, list[float], GridPosterior]:
        """Maximise the marginal posterior. Also return each round's gain, and the last posterior.

        A round conditions the field on the data. Its moments a and q define Whittle's likelihood
        of a weighted periodogram, which has the marginal likelihood's gradient. `step` climbs that,
        and returns the new model and the nats gained.
        """
        gain, posterior = np.inf, None
        gains: list[float] = []
        while posterior is None or (gain >= self.goal and len(gains) < self.max_iter):
            # A solve need only be accurate beside what the round can gain.
            tolerance = max(self.goal / 4, min(len(data.free), 2 * gain) / 100)
            kernel = Kernel(data.grid, model.total)
            posterior = condition(
                data, kernel, self.solver, self.seed, tolerance, posterior, model.noise
            )
            model, gain = step(model, posterior)
            gains.append(gain)
        return model, gains, posterior


def descend(
    hamiltonian: Hamiltonian, spectrum: Spectrum, tolerance: float
) -> tuple[Spectrum, float]:
    """Minimise to about `tolerance` nats. Return the minimum and the nats gained.

    The preconditioner goes stale as the spectrum moves, so L-BFGS restarts with a new one.
    """
    gained = 0.0
    for _ in range(MAX_STEPS):
        spectrum, gain, settled = _run(hamiltonian, spectrum, tolerance)
        gained += gain
        if settled or gain < tolerance:
            break
    return spectrum, gained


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


class Candidate(NamedTuple, Generic[S]):
    """A shape, and the total spectrum that it makes with its noise."""

    shape: S
    noise: float
    total: np.ndarray
    misfit: float


@dataclass(frozen=True)
class Whittle:
    """Whittle's likelihood on some frequencies, each of which holds `weight` values."""

    at: Any  # the frequencies, as the shape takes them
    weight: np.ndarray
    periodogram: np.ndarray
    floor: float
    noise_prior: NoisePrior | None = None

    def misfit(self, total: np.ndarray) -> np.ndarray:
        """Return the negative log likelihood of one spectrum, or of one in each row."""
        return (np.log(total) + self.periodogram / total) @ self.weight / 2

    def evaluate(self, shape: T, noise: float) -> Candidate[T]:
        total = np.exp(np.minimum(shape.log_power(self.at), 100)) + (noise + self.floor)
        energy = self.noise_prior.energy(noise)[0] if self.noise_prior and noise else 0.0
        return Candidate(shape, noise, total, float(self.misfit(total)) + energy)

    def fit(self, shape: T, noise: float, learn: bool, settled: float = SETTLED) -> Candidate[T]:
        """Minimise the misfit by Fisher's scoring; with `learn`, in the noise level too."""
        best = self.evaluate(shape, noise)
        for _ in range(MAX_STEPS):
            pull, fisher = self.derivatives(best, learn)
            # A step that fails is tried again shorter, and nearer to the gradient's direction.
            for retreat in range(STEPS_PER_RESTART // 2):
                damping = 1e-12 * fisher.diagonal() + 10.0 ** (retreat - 1)
                step = np.linalg.solve(fisher + np.diag(damping), pull)
                if (promise := float(step @ pull) / 2) < settled:
                    return best
                # Beyond a change of 2 in log power, RMS, the curvature is no guide.
                step /= 2**retreat * max(1, np.sqrt(promise / self.weight.sum()))
                moved = replace(shape, parameters=best.shape.parameters + step[:-1])
                trial = self.evaluate(moved, best.noise * np.exp(np.clip(step[-1], -2, 2)))
                if trial.misfit < best.misfit:
                    break
            else:
                return best
            gain, best = best.misfit - trial.misfit, trial
            if gain < settled:
                break
        return best

    def derivatives(self, now: Candidate[Shape], learn: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the likelihood's gradient and expected curvature; log noise comes last."""
        signal = 1 - (now.noise + self.floor) / now.total
        slopes = np.vstack([now.shape.jacobian(self.at) * signal, learn * now.noise / now.total])
        weighted = slopes * (self.weight / 2)
        pull, fisher = weighted @ (self.periodogram / now.total - 1), weighted @ slopes.T
        if self.noise_prior and learn:
            pull[-1] -= self.noise_prior.energy(now.noise)[1]
            fisher[-1, -1] += self.noise_prior.precision
        return pull, fisher
