"""The fit of a parametric spectrum, with or without white noise, to a weighted periodogram."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from .hamiltonian import NoisePrior

MAX_STEPS, SETTLED = 30, 0.05  # of Fisher's scoring, and the nats at which it stops
LONGEST_STEP = 2.0  # in log power, RMS; beyond that the curvature is no guide
OPTIMISM = 10.0  # times what its next step promises, which a fit may yet gain
DAMPING = 0.1  # added curvature, which bounds the steps that nothing else constrains
# The length of a step and its damping, in the order in which they are tried.
RETREATS = (1, DAMPING), (0.3, DAMPING), (0.3, 10.0), (0.1, 1e3), (0.1, 1e5), (0.01, 1e7)


class Shape(Protocol):
    """A dataclass that describes a spectrum by parameters of order 1."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def parameters(self) -> np.ndarray: ...

    def log_power(self, at: Any) -> np.ndarray: ...

    def jacobian(self, at: Any) -> np.ndarray: ...


S = TypeVar("S", bound=Shape, covariant=True)
T = TypeVar("T", bound=Shape)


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

    def best_level(self, shapes: np.ndarray) -> np.ndarray:
        """Return the factor with which a spectrum, or one in each row, fits best."""
        return (self.periodogram / shapes) @ self.weight / self.weight.sum()

    def evaluate(self, shape: T, noise: float) -> Candidate[T]:
        total = np.exp(np.minimum(shape.log_power(self.at), 100)) + (noise + self.floor)
        return Candidate(
            shape, noise, total, float(self.misfit(total)) + self._prior_terms(noise)[0]
        )

    def fit(
        self,
        shape: T,
        noise: float = 0.0,
        learn: bool = False,
        bar: float = np.inf,
        settled: float = SETTLED,
    ) -> Candidate[T]:
        """Minimise the misfit by Fisher's scoring; with `learn`, in the noise level too.

        A fit that has no hope of a misfit below the `bar` is cut short.
        """
        best = self.evaluate(shape, noise)
        for _ in range(MAX_STEPS):
            pull, fisher = self.derivatives(best, learn)
            for length, damping in RETREATS:
                step = np.linalg.solve(fisher + np.diag(1e-12 * fisher.diagonal() + damping), pull)
                promise = float(step @ pull) / 2
                if promise < settled or best.misfit - OPTIMISM * promise > bar:
                    return best
                step *= length / max(1, np.sqrt(4 * promise / self.weight.sum()) / LONGEST_STEP)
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
        _, slope, curvature = self._prior_terms(now.noise)
        pull[-1] -= slope
        fisher[-1, -1] += curvature
        return pull, fisher

    def _prior_terms(self, noise: float) -> tuple[float, float, float]:
        """Return the energy of the noise level's prior, and its two derivatives in log noise."""
        if self.noise_prior is None:
            return 0.0, 0.0, 0.0
        offset, precision = (
            float(np.log(noise / self.noise_prior.median)),
            self.noise_prior.precision,
        )
        return precision * offset**2 / 2, precision * offset, precision
