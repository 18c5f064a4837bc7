"""Spectra of a few parameters, which may take the walk's place as the prior's mean."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

MAX_ORDER = 24


class Frequencies:
    """Some modes `k` of a series' grid of `n` cells."""

    def __init__(self, k: np.ndarray, n: int) -> None:
        self.f = k / n
        self.resolution = 1 / n

    @cached_property
    def waves(self) -> np.ndarray:
        """The powers of ``z = exp(-2 pi i f)`` from the first on, one in each row."""
        z = np.exp(-2j * np.pi * self.f)
        return np.cumprod(np.broadcast_to(z, (MAX_ORDER, len(z))), axis=0)

    @cached_property
    def squares(self) -> np.ndarray:
        """What a derivative, and then what a difference, multiplies the power by."""
        # Half a mode keeps a power law finite at zero.
        return np.array([self.f, np.sin(np.pi * self.f) / np.pi]) ** 2 + (self.resolution / 2) ** 2


@dataclass(frozen=True)
class Arma:
    """``exp(level) |M(z) / A(z)|**2``: broad peaks and troughs at any frequency.

    `parameters` are the level, then the coefficients of A and of M after their leading 1.
    """

    parameters: np.ndarray
    n_poles: int

    def log_power(self, at: Frequencies) -> np.ndarray:
        poles, zeros = self._filters(at)
        return self.parameters[0] + 2 * np.log(np.abs(zeros / poles))

    def jacobian(self, at: Frequencies) -> np.ndarray:
        """Return the derivative of `log_power` in each parameter, one in each row."""
        poles, zeros = self._filters(at)
        n_zeros = len(self.parameters) - 1 - self.n_poles
        by_pole, by_zero = at.waves[: self.n_poles] * (-2 / poles), at.waves[:n_zeros] * (2 / zeros)
        return np.vstack([np.ones(len(at.f)), by_pole.real, by_zero.real])

    def _filters(self, at: Frequencies) -> list[np.ndarray]:
        parts = self.parameters[1 : 1 + self.n_poles], self.parameters[1 + self.n_poles :]
        # The imaginary part keeps a root on the unit circle from dividing by zero.
        return [part @ at.waves[: len(part)] + (1 + 1e-30j) for part in parts]


@dataclass(frozen=True)
class PowerLaw:
    """``exp(level) (f**2 + knee**2)**exponent``, which is Matérn's spectrum.

    `parameters` are the level, the exponent and the log of the knee. A `discrete` law has
    ``sin(pi f) / pi`` for f, as a fractional difference has, and so ends flat.
    """

    parameters: np.ndarray
    discrete: bool

    def log_power(self, at: Frequencies) -> np.ndarray:
        level, exponent, _ = self.parameters
        return level + exponent * np.log(at.squares[int(self.discrete)] + self._squared_knee)

    def jacobian(self, at: Frequencies) -> np.ndarray:
        """Return the derivative of `log_power` in each parameter, one in each row."""
        square = at.squares[int(self.discrete)] + self._squared_knee
        by_knee = 2 * self.parameters[1] * self._squared_knee / square
        return np.array([np.ones(len(square)), np.log(square), by_knee])

    @property
    def _squared_knee(self) -> float:
        return float(np.exp(2 * min(self.parameters[2], 10)))


Baseline = Arma | PowerLaw
