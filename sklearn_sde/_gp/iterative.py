"""The fast solver: conjugate gradients on the free cells, one FFT pair a step."""

from collections.abc import Callable
from functools import cached_property, partial
from math import ceil
from typing import Protocol, cast

import numpy as np

from .._numerics import threads
from .._numerics.fft import power
from .._numerics.linalg import DenseCholesky, Watch, conjugate_gradients, refined_gradients
from .banded import autoregressive_preconditioner
from .deflation import DeflatedPreconditioner
from .kernel import Kernel
from .observations import Observations
from .posterior import STD_ERROR, Posterior
from .schwarz import SchwarzPreconditioner
from .variance import Variance
from .vecchia import VecchiaPreconditioner

MAX_STEPS = 2000
BATCH = 2**17  # cells of the systems that are solved in step, and stay in the processor's cache
ESCALATE_AFTER = 30  # steps, which cost about as much as deflating a series' preconditioner
MAX_DEFLATED = 2**16  # free cells; more leave room for too few modes
PATIENCE = 100  # steps after which A is factored outright, if it has at most
MAX_DIRECT = 5000  # this many rows
# Steps from which a solve asks for a higher floor. That costs a field much of its accuracy, so
# it waits until the fill, which takes more steps than a round, is in danger.
STRUGGLE = PATIENCE, MAX_STEPS // 3
SINGLE_RANGE = 1e7  # of the variance over the least power, within which float32 converges
# The RMS change of the log spectrum that a preconditioner outlasts: into another round, and into
# the many steps of a fill.
SIMILAR = 0.5, 0.25
SCORE_ERROR = 0.001  # aimed-for standard error of the log likelihood per value
SLOW_DRAWS = 200  # the most where solves are slow; they leave an error of 5% at worst
FIRST_DRAWS = 4
DRAWS = 32, 512  # the most that are spent on the largest grids, and on small ones


class Preconditioner(Protocol):
    """A matrix M near A that is cheap to invert. Vectors lie along the last axis."""

    def solve(self, b: np.ndarray) -> np.ndarray: ...


class Factor(Preconditioner, Protocol):
    """One whose root is at hand."""

    @property
    def log_det(self) -> float: ...

    def colour(self, w: np.ndarray) -> np.ndarray:
        """Turn white noise into noise with covariance M."""


class IterativePosterior(Posterior):
    """Costs a few FFT pairs for the mean, and as many again for each probe or draw.

    `tolerance` bounds a solve's squared error, in units of the posterior's own
    covariance. A `previous` posterior of the same data, under a similar spectrum,
    lends its probes, its solutions as starting points and its preconditioner.
    """

    def __init__(
        self,
        data: Observations,
        covariance: Kernel,
        seed: int,
        tolerance: float | None = None,
        previous: "IterativePosterior | None" = None,
    ) -> None:
        super().__init__(data, covariance)
        self._seed = seed
        self._n_free = len(data.free)
        self._tolerance = tolerance or max(1e-5, 1e-8 * self._n_free)
        self._max_draws = int(np.clip(2**24 // data.values.size, *DRAWS))
        self._start = data.guess if previous is None else previous.mean
        self._probes: tuple[np.ndarray, np.ndarray] | None = None
        self._probe_draws: np.ndarray | None = None
        self._variances: dict[object, tuple[Variance, np.random.Generator]] = {}
        self._built_for = covariance.own_precision
        self._escalated: bool = previous is not None and previous._escalated
        if previous is not None:
            self._probes, self._probe_draws = previous._probes, previous._probe_draws
            # Deflation is exact at the lines, so it serves no other spectrum.
            if (
                self._n_free
                and not self._escalated
                and _change(previous._built_for, self._built_for) < SIMILAR[tolerance is None]
            ):
                self._built_for = previous._built_for
                self._preconditioner = previous._preconditioner

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        if self._escalated and self.grid.ndim == 2:
            return VecchiaPreconditioner(self.data, self.covariance.spectrum)
        if self._escalated:
            return DeflatedPreconditioner(self.data, self.covariance.own_precision[0])
        if self.grid.ndim == 1:
            return autoregressive_preconditioner(self.data, self._built_for)
        return SchwarzPreconditioner(self.data, self.covariance.spectrum)

    @property
    def _is_single(self) -> bool:
        """Tell whether single precision, in which a step takes half the time, will do."""
        spectrum = self.covariance.spectrum
        is_quick = self.grid.ndim > 1 and not self._escalated
        return is_quick and spectrum.mean() < SINGLE_RANGE * spectrum.min()

    def _scatter(self, u: np.ndarray) -> np.ndarray:
        full = np.zeros((len(u), self.data.values.size), u.dtype)
        for row, values in zip(full, u, strict=True):
            row[self.data.free] = values
        return full.reshape(len(u), *self.data.shape)

    def _gather(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(len(x), -1).take(self.data.free, axis=1)

    def _multiply(self, u: np.ndarray) -> np.ndarray:
        """Multiply by A."""
        image = self._gather(self.covariance.precision(self._scatter(u)))
        if self.data.error_variance is not None:
            image += self.data.weight * u
        return image

    def _solve(self, b: np.ndarray, tolerance: float, watch: Watch | None = None) -> np.ndarray:
        """Solve with A. Where that is slow, turn to a dearer preconditioner."""
        if not self._n_free:
            return b
        steps, improve = self._next_resort()
        method = refined_gradients if self._is_single else conjugate_gradients
        solve = partial(method, self._multiply, self._preconditioner.solve)
        batches = np.array_split(b, min(ceil(len(b) * self.data.values.size / BATCH), len(b)))
        solutions = threads.each(lambda rows: solve(rows, tolerance, steps, watch), batches)
        longest = max(len(alphas) for solution in solutions for alphas in solution.alphas)
        self.struggled |= longest >= STRUGGLE[self.grid.ndim > 1]
        x = np.concatenate([solution.x for solution in solutions])
        converged = all(solution.converged for solution in solutions)
        if converged or improve is None:
            self.converged &= converged
            return x
        improve()
        return x + self._solve(b - self._multiply(x), tolerance, watch)

    def _next_resort(self) -> tuple[int, Callable[[], None] | None]:
        """Return the steps after which to turn to a dearer preconditioner, and how to."""
        if self.grid.ndim == 2 and not self._escalated:
            return min(ESCALATE_AFTER, PATIENCE), self._escalate
        if len(self.data.values) == 1:
            if self.grid.ndim == 1 and not self._escalated and self._n_free <= MAX_DEFLATED:
                return min(ESCALATE_AFTER, PATIENCE), self._escalate
            if self._n_free <= MAX_DIRECT and not isinstance(self._preconditioner, DenseCholesky):
                return PATIENCE, self._factor_outright
        return MAX_STEPS, None

    def _escalate(self) -> None:
        """Deflate a series; krige all of a map, in double precision, as a smooth one needs."""
        self._escalated = True
        del self._preconditioner

    def _factor_outright(self) -> None:
        """Long gaps in almost noise-free data are beyond any local preconditioner."""
        self._built_for, cells = self.covariance.own_precision, self.data.free
        matrix = self.grid.kernel(self._built_for).take(self.grid.lags(cells, cells))
        np.einsum("ii->i", matrix)[:] += self.data.weight
        self._preconditioner = DenseCholesky(matrix)

    def _solve_mean(self) -> np.ndarray:
        x = self._start[None]
        pull = self.data.weight * (self._gather(self.data.values[None]) - self._gather(x))
        residual = pull - self._gather(self.covariance.precision(x))
        return (x + self._scatter(self._solve(residual, self._tolerance * self.mean_share)))[0]

    def _white(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return white noise for the modes, and the error bars' part of `_force`."""
        modes = self.grid.forward(rng.standard_normal((n, *self.data.shape)))
        if self.data.error_variance is None:
            return modes, np.zeros((n, 1))
        return modes, np.sqrt(self.data.weight) * rng.standard_normal((n, self._n_free))

    def _force(self, modes: np.ndarray, jitter: np.ndarray) -> np.ndarray:
        """Turn `_white` noise into noise with covariance A; its solve is a draw."""
        return self._gather(self.covariance.whiten_adjoint(modes)) + jitter

    def _deviations(self, n: int, rng: np.random.Generator) -> np.ndarray:
        force = self._force(*self._white(n, rng))
        return self._scatter(self._solve(force, 100 * self._tolerance))

    def probe_deviations(self) -> np.ndarray:
        """Return draws, less their mean, from probes that stay fixed between rounds."""
        if self._probes is None:
            count = min(16, ceil(2**12 / max(self.data.n_observed, 1)))
            modes, jitter = self._white(count, np.random.default_rng(self._seed))
            # Unit modulus makes q exact where nothing is missing.
            self._probes = modes / np.sqrt(power(modes)), jitter
        modes, jitter = self._probes
        if self._probe_draws is None:
            self._probe_draws = np.zeros((len(modes), *self.data.shape))
        else:
            modes = modes - self.covariance.whiten(self._probe_draws)
            jitter = jitter - self.data.weight * self._gather(self._probe_draws)
        step = self._solve(self._force(modes, jitter), self._tolerance)
        self._probe_draws = self._probe_draws + self._scatter(step)
        return self._probe_draws

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        a = power(self.covariance.whiten(self.mean)).sum(axis=0)
        unresolved = self.covariance.whiten(self.probe_deviations())
        assert self._probes is not None
        q = power(self._probes[0] - unresolved).sum(axis=(0, 1)) / len(unresolved)
        return a, np.maximum(q, 1e-12)

    def variance(self, cells: np.ndarray, noise: float, error: float = STD_ERROR) -> np.ndarray:
        """A second call for the same cells goes on from the draws of the first."""
        key = cells.tobytes(), noise
        if key not in self._variances:
            split = float(self.grid.total(self._split_spectrum(noise)).mean()) / self.grid.size
            estimate = Variance(self.data, self.covariance, cells, noise, split)
            self._variances = {key: (estimate, np.random.default_rng(self._seed))}
        estimate, rng = self._variances[key]
        if not estimate.is_sampled:
            return estimate.variance
        watch = estimate.watched, min(error, STD_ERROR) ** 2 / 4

        def draw(n: int) -> None:
            force = np.concatenate([self._force(*self._white(m, rng)) for m in self._batches(n)])
            estimate.add(force, self._solve(force, 1e-3 * self._n_free, watch))

        if not estimate.n_draws:
            draw(FIRST_DRAWS)
        estimate.refine(self._preconditioner, error)
        most = min(self._max_draws, SLOW_DRAWS) if self._escalated else self._max_draws
        while self.converged:
            short = min(estimate.draws_needed(error), most) - estimate.n_draws
            if short <= 0:
                break
            # The need is only an estimate, which more draws improve.
            draw(min(2 * ceil(short / 2), estimate.n_draws, 4 * self._batches(most)[0]))
        return estimate.variance

    def log_likelihood(self) -> float:
        data = self.data
        offset = self._gather((self.mean - data.values)[None])[0]
        misfit = self.grid.total(power(self.covariance.whiten(self.mean))).sum()
        misfit += data.weight @ offset**2
        log_det = self.covariance.log_det(len(data.values)) + self._log_det_free()
        log_det -= np.log(data.weight[data.weight > 0]).sum()
        return -0.5 * float(misfit + log_det + data.n_observed * np.log(2 * np.pi))

    def _log_det_free(self) -> float:
        """Return log|A| as the exact log|M| plus Lanczos quadrature of the rest."""
        if not self._n_free:
            return 0.0
        rng = np.random.default_rng(self._seed)
        factor = cast(Factor, self._preconditioner)
        if isinstance(factor, SchwarzPreconditioner):  # a sum, whose determinant is unknown
            factor = VecchiaPreconditioner(self.data, self.covariance.spectrum)
        moments: list[tuple[float, float]] = []
        wanted = 1
        while len(moments) < wanted and (self.converged or not moments):
            count = self._batches(wanted - len(moments))[0]
            signs = rng.choice([-1.0, 1.0], (count, self._n_free))
            solution = conjugate_gradients(
                self._multiply, factor.solve, factor.colour(signs), 1e-5 * self._n_free, MAX_STEPS
            )
            self.converged &= solution.converged
            for nodes, weights in map(solution.quadrature, range(count)):
                moments.append((weights @ np.log(nodes), weights @ np.log(nodes) ** 2))
            first, second = np.mean(moments, axis=0)
            scatter = self._n_free * (second - first**2) / 2
            allowed = (SCORE_ERROR * self.data.n_observed) ** 2
            wanted = min(self._max_draws, ceil(scatter / allowed))
            is_small = len(self.data.values) == 1 and self._n_free <= MAX_DIRECT
            if is_small and wanted * len(solution.alphas[0]) > self._n_free / 2:
                # So many steps cost more than the exact factor.
                self._factor_outright()
                return cast(Factor, self._preconditioner).log_det
        return factor.log_det + self._n_free * first


def _change(old: np.ndarray, new: np.ndarray) -> float:
    stride = 1 + old.size // 4096
    change = np.log(new.ravel()[::stride] / old.ravel()[::stride])
    return float(np.sqrt(np.mean(change**2)))
