"""The fit of one baseline, with or without white noise, to a weighted periodogram."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .baseline import Baseline, Frequencies

MAX_STEPS, SETTLED = 30, 0.05  # of Fisher's scoring, and the nats at which it stops
LONGEST_STEP = 2.0  # in log power, RMS; beyond that the curvature is no guide
OPTIMISM = 20.0  # times what its next step promises, which a fit may yet gain
DAMPING = 0.1  # added curvature, which bounds the steps that nothing else constrains


class Candidate(NamedTuple):
    """A fitted baseline, and the total spectrum that it makes with its noise."""

    baseline: Baseline
    noise: float
    total: np.ndarray
    misfit: float


@dataclass(frozen=True)
class Whittle:
    """Whittle's likelihood on some frequencies, each of which holds `weight` values."""

    at: Frequencies
    weight: np.ndarray
    periodogram: np.ndarray
    floor: float

    def misfit(self, total: np.ndarray) -> np.ndarray:
        """Return the negative log likelihood of one spectrum, or of one in each row."""
        return (np.log(total) + self.periodogram / total) @ self.weight / 2

    def best_level(self, shapes: np.ndarray) -> np.ndarray:
        """Return the factor with which a spectrum, or one in each row, fits best."""
        return (self.periodogram / shapes) @ self.weight / self.weight.sum()

    def evaluate(self, baseline: Baseline, noise: float) -> Candidate:
        total = np.exp(np.minimum(baseline.log_power(self.at), 100)) + (noise + self.floor)
        return Candidate(baseline, noise, total, float(self.misfit(total)))

    def fit(
        self, baseline: Baseline, noise: float = 0.0, learn: bool = False, bar: float = np.inf
    ) -> Candidate:
        """Minimise the misfit by Fisher's scoring; with `learn`, in the noise level too.

        A fit that has no hope of a misfit below the `bar` is cut short.
        """
        best = self.evaluate(baseline, noise)
        for _ in range(MAX_STEPS):
            step, promise = self._newton_step(best, learn)
            if promise < SETTLED or best.misfit - OPTIMISM * promise > bar:
                break
            for length in (1, 0.3, 0.1, 0.01):
                parameters = best.baseline.parameters + length * step[:-1]
                level = best.noise * np.exp(np.clip(length * step[-1], -2, 2))
                trial = self.evaluate(replace(baseline, parameters=parameters), level)
                if trial.misfit < best.misfit:
                    break
            else:
                break
            gain, best = best.misfit - trial.misfit, trial
            if gain < SETTLED:
                break
        return best

    def _newton_step(self, now: Candidate, learn: bool) -> tuple[np.ndarray, float]:
        """Return the step in the parameters and in log noise, and the nats that it promises."""
        signal = 1 - (now.noise + self.floor) / now.total
        slopes = np.vstack([now.baseline.jacobian(self.at) * signal, learn * now.noise / now.total])
        weighted = slopes * (self.weight / 2)
        fisher = weighted @ slopes.T
        fisher += np.diag(1e-12 * fisher.diagonal() + DAMPING)
        pull = weighted @ (self.periodogram / now.total - 1)
        step = np.linalg.solve(fisher, pull)
        promise = float(step @ pull) / 2
        length = np.sqrt(4 * max(promise, 0) / self.weight.sum())
        return step / max(1, length / LONGEST_STEP), promise
