"""The fast engine: conjugate gradients, at one FFT pair a step. Here for a mask.

The unknowns are x, the field plus white noise, in the free cells. Their posterior precision is A.
"""

from collections.abc import Callable
from functools import cached_property, partial
from math import ceil
from typing import Any, Self

import numpy as np
from scipy import ndimage

from ..._data.observations import Observations
from ..._utils.fft import power
from ..._utils.linalg import IN_CACHE, SINGLE_GAIN, DenseCholesky, conjugate_gradients
from ..kernel import Coherent, Factored, Kernel
from ..posterior import STD_ERROR, GridPosterior
from ..preconditioners.banded import (
    TwoLevels,
    joint_autoregression,
    longest_order,
    own_autoregression,
)
from ..preconditioners.schwarz import SchwarzPreconditioner
from ..preconditioners.vecchia import VecchiaPreconditioner
from .variance import FIRST_DRAWS, GapVariance, Variance

MAX_STEPS = 2000
# Steps that cost about as much as a better preconditioner, and as a small factor of A itself.
BRIEF, PATIENCE = 30, 100
MAX_DIRECT = 5000  # rows of an A that is factored
MAX_JOINT = 12  # series, beyond which their joint band is too wide to pay
MAX_JOINT_SIZE = 2**22  # series times free cells, up to which that band serves a determinant
SINGLE_RANGE = 1e7  # of the variance over the least power, within which float32 converges
SIMILAR = 0.5  # RMS change of the log spectrum that a preconditioner outlasts
SCORE_ERROR = 0.001  # aimed-for standard error of the log likelihood per value
DRAWS = 32, 512  # the most that are spent on the largest grids, and on small ones

Resort = tuple[Callable[[], Any], int]  # builds a preconditioner, and the steps that it is given


class Iterative(GridPosterior):
    """Costs a few FFT pairs for the mean, and as many again for each probe or draw.

    `tolerance` bounds a solve's squared error, in units of the posterior's own covariance. A
    `previous` posterior of the same data lends its probes, its solutions as starting points and,
    under a similar spectrum, its preconditioner.
    """

    def __init__(
        self,
        data: Observations,
        kernel: Kernel,
        noise: float = 0.0,
        seed: int = 0,
        tolerance: float | None = None,
        previous: Self | None = None,
    ) -> None:
        super().__init__(data, kernel, noise)
        self._seed, self._given_tolerance, self.max_steps = seed, tolerance, MAX_STEPS
        self._max_draws = int(np.clip(2**24 // data.values.size, *DRAWS))
        self._kept: dict[str, Any] = dict(previous._kept) if previous else {}
        self._stage: int = previous._stage if previous else 0
        self._sampling: tuple[Any, bool, Variance, Callable[[int], None]] | None = None
        # The later resorts follow the lines, so they serve no other spectrum.
        spectrum, built_for = self._shape, self._kept.get("spectrum")
        if self._stage or built_for is None or _change(built_for, spectrum) > SIMILAR:
            self._kept.update(spectrum=spectrum, preconditioner=None)

    def borrow(self, other: Self) -> None:
        """Take over the kind of preconditioner that served this kernel, and if it fits, itself."""
        self._stage = min(other._stage, len(self._resorts()) - 1)
        if np.array_equal(self.data.free, other.data.free):
            self._kept["preconditioner"] = other._kept["preconditioner"]

    def variance(self, targets: Any, field: bool, error: float = STD_ERROR) -> np.ndarray:
        """A second call for the same targets goes on from the draws of the first."""
        if not targets.sum():
            return np.zeros(0)
        if not self._sampling or self._sampling[0] is not targets or self._sampling[1] != field:
            rng = np.random.default_rng(self._seed)
            self._sampling = targets, field, *self._sampler(targets, field, rng)
            self._sampling[3](FIRST_DRAWS)
        *_, estimate, draw = self._sampling
        estimate.refine(error)
        while self.converged:
            short = min(estimate.draws_wanted(error), self._max_draws) - estimate.n_draws
            if short <= 0:
                break
            # The need is only an estimate, which more draws improve.
            draw(min(2 * ceil(short / 2), estimate.n_draws, 4 * self._batches(DRAWS[1])[0]))
        return estimate.variance

    def _sampler(
        self, targets: Any, field: bool, rng: np.random.Generator
    ) -> tuple[Variance, Callable[[int], None]]:
        """Return an empty estimate, and the function that adds so many draws to it."""
        raise NotImplementedError

    def _multiply(self, u: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _resorts(self) -> list[Resort]:
        """List the preconditioners, from the cheapest to the best."""
        raise NotImplementedError

    @property
    def _shape(self) -> np.ndarray:
        """The spectrum that a preconditioner follows."""
        return self.kernel.own_precision

    @property
    def _preconditioner(self) -> Any:
        if self._kept["preconditioner"] is None:
            self._kept["preconditioner"] = self._resorts()[self._stage][0]()
        return self._kept["preconditioner"]

    def _solve(self, b: np.ndarray, tolerance: float, dtype: Any = float) -> np.ndarray:
        """Solve for each row of b. Where that is slow, turn to a dearer preconditioner.

        What a solve in another `dtype` leaves is solved for in double precision.
        """
        if not b.size:
            return b
        resorts = self._resorts()
        is_last = self._stage == len(resorts) - 1
        steps = self.max_steps if is_last else min(resorts[self._stage][1], self.max_steps)
        solve = partial(conjugate_gradients, self._multiply, self._preconditioner.solve)
        batches = np.array_split(
            b.astype(dtype), min(ceil(len(b) * self.data.values.size / IN_CACHE), len(b))
        )
        solutions = [solve(rows, tolerance, steps) for rows in batches]
        longest = max(len(alphas) for solution in solutions for alphas in solution.alphas)
        self.struggled |= longest >= self._struggle
        x = np.concatenate([solution.x for solution in solutions], dtype=float)
        converged = all(solution.converged for solution in solutions)
        if not converged and not is_last:
            self._stage, self._kept["preconditioner"] = self._stage + 1, None
        elif dtype is float or (converged and SINGLE_GAIN * np.vdot(x, b) <= len(b) * tolerance):
            self.converged &= converged
            return x
        return x + self._solve(b - self._multiply(x), tolerance)

    @property
    def _struggle(self) -> float:
        """The steps from which a solve asks the fit for a higher floor under the spectrum."""
        return np.inf

    def _probes(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Return `_white` noise that stays fixed between rounds, for about so many readings."""
        if "probes" not in self._kept:
            count = min(16, ceil(most / max(self.data.n_observed, 1)))
            modes, jitter = self._white(count, np.random.default_rng(self._seed))
            # Unit moduli make q exact at the modes that the data resolve.
            self._kept["probes"] = modes / np.sqrt(power(modes)), jitter
        return self._kept["probes"]

    def _log_det_system(self, factor: Any, size: int) -> float:
        """Return that of a preconditioner, plus Lanczos quadrature of the rest."""
        rng, n = np.random.default_rng(self._seed), self.data.n_observed
        moments: list[tuple[float, float]] = []
        wanted = 1
        while len(moments) < wanted and (self.converged or not moments):
            count = self._batches(wanted - len(moments))[0]
            probes = factor.colour(rng.choice([-1.0, 1.0], (count, size)))
            solution = conjugate_gradients(
                self._multiply, factor.solve, probes, 1e-5 * min(n, size), self.max_steps
            )
            self.converged &= solution.converged
            for nodes, weights in map(solution.quadrature, range(count)):
                moments.append((weights @ np.log(nodes), weights @ np.log(nodes) ** 2))
            first, second = np.mean(moments, axis=0)
            scatter = size * (second - first**2) / 2
            wanted = min(self._max_draws, ceil(scatter / (SCORE_ERROR * n) ** 2))
        return factor.log_det + size * first


class MaskedPosterior(Iterative):
    """Exact values drop out as unknowns, so the cost follows the gaps. Takes any kernel."""

    @cached_property
    def mean(self) -> np.ndarray:
        data, x = self.data, self._kept.get("mean", self.data.guess)[None]
        pull = data.weight * (self._gather(data.values[None]) - self._gather(x))
        residual = pull - self._gather(self.kernel.precision(x))
        step = self._solve(residual, self._tolerance * self.mean_share, self._dtype)
        self._kept["mean"] = (x + self._scatter(step))[0]
        return self._kept["mean"]

    @property
    def weights(self) -> np.ndarray:
        return self.kernel.precision(self.mean)[self.data.observed]

    def predict(self, targets: np.ndarray, field: bool) -> np.ndarray:
        return self.denoise(self.mean, self.noise * field)[self.data.window][targets]

    def draw(
        self, targets: np.ndarray, field: bool, n: int, rng: np.random.Generator
    ) -> np.ndarray:
        draws, noise = [], self.noise * field
        for count in self._batches(n):
            step = self._solve(self._force(*self._white(count, rng)), 100 * self._tolerance)
            x = self.denoise(self.mean + self._scatter(step), noise)
            if noise:
                x += self.grid.filter(rng.standard_normal(x.shape), np.sqrt(self._split(noise)))
            draws.append(self.data.observe(x, targets))
        return np.concatenate(draws)

    def noise_terms(self) -> tuple[float, float]:
        return 0.0, 0.0

    def probe_deviations(self) -> np.ndarray:
        """Return draws, less their mean, from probes that stay fixed between rounds."""
        modes, jitter = self._probes(2**13)
        if (draws := self._kept.get("draws")) is not None:
            modes = modes - self.kernel.whiten(draws)
            jitter = jitter - self.data.weight * self._gather(draws)
        step = self._scatter(self._solve(self._force(modes, jitter), self._tolerance, self._dtype))
        self._kept["draws"] = step if draws is None else draws + step
        return self._kept["draws"]

    @property
    def _tolerance(self) -> float:
        return self._given_tolerance or max(1e-5, 1e-8 * len(self.data.free))

    @property
    def _struggle(self) -> float:
        # A higher floor costs a field much of its accuracy, so it waits until a fill is in danger.
        return PATIENCE if self.grid.ndim == 1 else MAX_STEPS // 3

    @property
    def _dtype(self) -> type:
        """In single precision a field's step takes two thirds of the time."""
        spectrum, is_quick = self.kernel.spectrum, self.grid.ndim > 1 and not self._stage
        return np.float32 if is_quick and spectrum.mean() < SINGLE_RANGE * spectrum.min() else float

    def _resorts(self) -> list[Resort]:
        data, kernel, n_records = self.data, self.kernel, len(self.data.values)
        own = partial(own_autoregression, data, kernel)
        resorts: list[Resort] = [(own, BRIEF)]
        if isinstance(kernel, Coherent | Factored) and kernel.n_series <= MAX_JOINT:
            resorts = [(partial(joint_autoregression, data, kernel), PATIENCE)]
        elif isinstance(kernel, Factored):
            resorts = [(partial(TwoLevels, data, kernel), MAX_STEPS)]
        if isinstance(kernel, Factored):  # whose series may be tied too closely for anything else
            return resorts
        if self.grid.ndim > 1:
            parts = partial(SchwarzPreconditioner, data, kernel.spectrum)
            whole = partial(VecchiaPreconditioner, data, kernel.spectrum)
            resorts = (
                [(parts, BRIEF), (whole, PATIENCE)] if self.grid.ndim == 2 else [(parts, PATIENCE)]
            )
        elif n_records <= MAX_JOINT:
            resorts.append((partial(own, longest_order(len(data.free) / n_records)), PATIENCE))
        if n_records == 1 and len(data.free) <= MAX_DIRECT:
            resorts[-1] = resorts[-1][0], max(PATIENCE, len(data.free) ** 2 // self.grid.size)
            resorts.append((self._factor_outright, MAX_STEPS))
        return resorts

    def _factor_outright(self) -> DenseCholesky:
        """Long gaps in almost noise-free data are beyond any local preconditioner."""
        lags = self.grid.lags(self.data.free, self.data.free)
        matrix = self.grid.kernel(self.kernel.own_precision).take(lags)
        np.einsum("ii->i", matrix)[:] += self.data.weight
        return DenseCholesky(matrix)

    def _scatter(self, u: np.ndarray) -> np.ndarray:
        full = np.zeros((len(u), self.data.values.size), u.dtype)
        for row, values in zip(full, u, strict=True):
            row[self.data.free] = values
        return full.reshape(len(u), *self.data.shape)

    def _gather(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(len(x), -1).take(self.data.free, axis=1)

    def _multiply(self, u: np.ndarray) -> np.ndarray:
        image = self._gather(self.kernel.precision(self._scatter(u)))
        if self.data.error_variance is not None:
            image += self.data.weight * u
        return image

    def _white(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return white noise for the modes, and the error bars' part of `_force`."""
        modes = self.grid.forward(rng.standard_normal((n, *self.data.shape)))
        if self.data.error_variance is None:
            return modes, np.zeros((n, 1))
        return modes, np.sqrt(self.data.weight) * rng.standard_normal((n, len(self.data.free)))

    def _force(self, modes: np.ndarray, jitter: np.ndarray) -> np.ndarray:
        """Turn `_white` noise into noise with covariance A; its solve is a draw."""
        return self._gather(self.kernel.whiten_adjoint(modes)) + jitter

    def _split(self, noise: float) -> np.ndarray:
        """Return the spectrum of what stays unknown of the field when x is known."""
        return noise * np.maximum(1 - noise / self.kernel.spectrum, 0)

    def _expected_power(self) -> np.ndarray:
        """Mix two unbiased estimates from one solve, by the weight of least variance."""
        unresolved = self.kernel.whiten(self.probe_deviations())
        probes = self._kept["probes"][0]
        resolved, n = probes - unresolved, len(unresolved)
        square = power(resolved).sum(axis=(0, 1)) / n
        product = (resolved * probes.conj()).real.sum(axis=(0, 1)) / n
        rough = np.clip(ndimage.uniform_filter(product, 25) / len(self.data.values), 0, 1)
        beta = (1 - 2 * rough) / (1 - 2 * rough * (1 - rough))
        return np.maximum(product + beta * (square - product), square / 16)

    def _sampler(
        self, targets: np.ndarray, field: bool, rng: np.random.Generator
    ) -> tuple[Variance, Callable[[int], None]]:
        noise = self.noise * field
        split = float(self.grid.total(self._split(noise)).mean()) / self.grid.size
        estimate = GapVariance(self.data, self.kernel, targets, noise, split)

        def draw(n: int) -> None:
            force = np.concatenate([self._force(*self._white(m, rng)) for m in self._batches(n)])
            draws = self._solve(force, 1e-4 * len(self.data.free), self._dtype)
            estimate.add_draws(force, draws, self._kept["preconditioner"])

        return estimate, draw

    def _misfit(self) -> float:
        offset = self._gather((self.mean - self.data.values)[None])[0]
        own = self.grid.total(power(self.kernel.whiten(self.mean))).sum()
        return float(own + self.data.weight @ offset**2)

    def _log_det(self) -> float:
        data = self.data
        log_det = self.kernel.log_det(len(data.values)) - np.log(data.weight[data.weight > 0]).sum()
        if not len(data.free):
            return log_det
        # The determinant of a sum of solves is unknown.
        if isinstance(factor := self._preconditioner, SchwarzPreconditioner):
            factor = VecchiaPreconditioner(data, self.kernel.spectrum)
        elif isinstance(factor, TwoLevels):
            is_affordable = len(data.free) * factor.kernel.n_series <= MAX_JOINT_SIZE
            factor = joint_autoregression(data, factor.kernel) if is_affordable else factor.own
        return log_det + self._log_det_system(factor, len(data.free))


def _change(old: np.ndarray, new: np.ndarray) -> float:
    stride = 1 + old.size // 4096
    return float(np.sqrt(np.mean(np.log(new.ravel()[::stride] / old.ravel()[::stride]) ** 2)))
