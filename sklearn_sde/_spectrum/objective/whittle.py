"""Fitting a spectrum with a few parameters to a weighted periodogram, by Fisher scoring.

Whittle's negative log likelihood of the periodogram I with weights w, and its derivatives in terms
of the Jacobian ``J = dlog S / dparameters``, are::

    misfit = sum(w (log S + I / S)) / 2
    score  = J (w (I / S - 1)) / 2        the gradient of the log likelihood
    fisher = J diag(w) J' / 2             the expected Hessian of the misfit

Both the baselines of a series and the spectra of differential equations are fitted in this way.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from .hamiltonian import MAX_LOG_POWER, NoisePrior

MAX_SCORING_STEPS = 30
MAX_STEP_ATTEMPTS = 6  # each with ten times the damping and half the length of the one before
MAX_LOG_NOISE_STEP = 2
RELATIVE_DAMPING = 1e-12  # of the Fisher matrix's diagonal, against rounding error
MIN_GAIN = 0.05  # nats; by default, scoring stops once a step gains less


class Shape(Protocol):
    """A dataclass that describes a noise-free spectrum by `parameters` of order 1.

    Each kind of shape chooses the form in which it takes the frequencies `at`.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def parameters(self) -> np.ndarray: ...

    def log_power(self, at: Any) -> np.ndarray:
        """Return the log spectrum, of shape (n_frequencies,)."""

    def jacobian(self, at: Any) -> np.ndarray:
        """Return the derivatives of `log_power`, of shape (n_parameters, n_frequencies)."""


ShapeT = TypeVar("ShapeT", bound=Shape)
ShapeT_co = TypeVar("ShapeT_co", bound=Shape, covariant=True)
FrequenciesT = TypeVar("FrequenciesT")


class Candidate(NamedTuple, Generic[ShapeT_co]):
    """A shape and a noise level, evaluated on a periodogram."""

    shape: ShapeT_co
    noise: float
    total: np.ndarray  # S at the periodogram's frequencies
    misfit: float  # the negative log likelihood, plus the energy of any noise prior


@dataclass(frozen=True)
class Whittle(Generic[FrequenciesT]):
    """Whittle's likelihood of a periodogram, for ``S = exp(shape.log_power) + noise + floor``.

    Attributes
    ----------
    at : object
        The frequencies, in the form that the shape takes.
    weight : ndarray of shape (n_frequencies,)
        The effective number of observed modes at each frequency.
    periodogram : ndarray of shape (n_frequencies,)
        The mean power of those modes.
    floor : float
        A fixed white part of the spectrum.
    noise_prior : NoisePrior or None
        The prior on the noise level, if it has one.
    """

    at: FrequenciesT
    weight: np.ndarray
    periodogram: np.ndarray
    floor: float
    noise_prior: NoisePrior | None = None

    def misfit(self, total: np.ndarray) -> np.ndarray:
        """Return the negative log likelihood of one spectrum S, or of one in each row."""
        return (np.log(total) + self.periodogram / total) @ self.weight / 2

    def evaluate(self, shape: ShapeT, noise: float) -> Candidate[ShapeT]:
        """Return the total spectrum and the misfit of a shape with this noise level."""
        power = np.exp(np.minimum(shape.log_power(self.at), MAX_LOG_POWER))
        total = power + (noise + self.floor)
        misfit = float(self.misfit(total))
        if self.noise_prior is not None and noise != 0:
            noise_energy, _ = self.noise_prior.energy(noise)
            misfit += noise_energy
        return Candidate(shape, noise, total, misfit)

    def fit(
        self, shape: ShapeT, noise: float, learn: bool, settled: float = MIN_GAIN
    ) -> Candidate[ShapeT]:
        """Minimise the misfit by Fisher scoring.

        Parameters
        ----------
        shape, noise : Shape and float
            The starting point.
        learn : bool
            Whether to fit the noise level too.
        settled : float
            Stop once a step gains fewer nats than this.
        """
        best = self.evaluate(shape, noise)
        for _ in range(MAX_SCORING_STEPS):
            improved = self._scoring_step(best, learn, settled)
            if improved is None:
                break
            gain = best.misfit - improved.misfit
            best = improved
            if gain < settled:
                break
        return best

    def _scoring_step(
        self, current: Candidate[ShapeT], learn: bool, min_gain: float
    ) -> Candidate[ShapeT] | None:
        """Return a better candidate, or None if no step succeeds or is expected to gain enough.

        As in the Levenberg-Marquardt method, a step that fails is tried again shorter, and nearer
        to the direction of the gradient.
        """
        score, fisher = self.derivatives(current, learn)
        for attempt in range(MAX_STEP_ATTEMPTS):
            damping = RELATIVE_DAMPING * fisher.diagonal() + 10.0 ** (attempt - 1)
            step = np.linalg.solve(fisher + np.diag(damping), score)
            expected_gain = float(step @ score) / 2
            if expected_gain < min_gain:
                return None
            # The quadratic model is no guide beyond an RMS change of 2 in log S.
            half_rms_change = np.sqrt(expected_gain / self.weight.sum())
            step /= 2**attempt * max(1, half_rms_change)

            shape = replace(current.shape, parameters=current.shape.parameters + step[:-1])
            log_noise_step = np.clip(step[-1], -MAX_LOG_NOISE_STEP, MAX_LOG_NOISE_STEP)
            trial = self.evaluate(shape, current.noise * np.exp(log_noise_step))
            if trial.misfit < current.misfit:
                return trial
        return None

    def derivatives(self, current: Candidate[Shape], learn: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the score and the Fisher matrix, in the shape's parameters and then log noise.

        The entries for log noise are zero unless it is to be learned.
        """
        signal_fraction = 1 - (current.noise + self.floor) / current.total
        noise_row = current.noise / current.total if learn else np.zeros_like(current.total)
        jacobian = np.vstack([current.shape.jacobian(self.at) * signal_fraction, noise_row])
        weighted_jacobian = jacobian * (self.weight / 2)
        score = weighted_jacobian @ (self.periodogram / current.total - 1)
        fisher = weighted_jacobian @ jacobian.T
        if self.noise_prior is not None and learn:
            _, noise_gradient = self.noise_prior.energy(current.noise)
            score[-1] -= noise_gradient
            fisher[-1, -1] += self.noise_prior.precision
        return score, fisher
