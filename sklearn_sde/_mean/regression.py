"""The mean ``B beta`` of a series: generalised least squares, with a prior on each block.

The evidence sets each block's prior variance, by MacKay's iteration, so a useless one fades.
Interactions can fit slow swings by chance, which no evidence shows. They count only as far as they
improve the fill of held-out stretches.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._data.observations import Observations
from .._data.record import Record, neighbours
from .._data.times import Snap
from .._gp.kernel import Kernel
from .._gp.process import GaussianProcess
from .._gp.solvers.iterative import MaskedPosterior
from .._gp.spectrum import SpectrumModel
from .._preprocessing.outliers import Outliers
from .._spectrum.learn import Learner
from .._utils.linalg import TINY
from .covariates import Design, Drivers

TURNS = 4  # of the spectrum and the weights; slow effects emerge as the spectrum gives them up
FOLDS = 5
STRETCHES = 100  # in the held-out folds, at most
DRAWS = 16  # of the weights, which stand for their uncertainty
STEPS = 12  # of MacKay's iteration
PINNED = 1e12  # times its first precision, with which the prior holds a block at 0
DOUBT = 0.5  # parameters that a block is charged, so that chance seldom keeps one
KEPT = 0.5  # parameters that the data have set, from which a block is reported


@dataclass(frozen=True)
class Regression:
    """The weights of a design, with a column for each draw of their error."""

    design: Design
    weights: np.ndarray
    errors: np.ndarray
    centre: np.ndarray  # of the basis over the rows of the fit, which makes the mean 0 on average
    unknown: np.ndarray  # the prior variance of each categorical covariate's effect
    residual: SpectrumModel  # in the design's steps
    terms: tuple[str, ...]

    @classmethod
    def learn(
        cls,
        learner: Learner,
        design: Design,
        series: Sequence[Record],
        drivers: Sequence[Drivers],
        drops_outliers: bool,
    ) -> Self:
        """Alternate between the spectrum of the residuals and the weights."""
        values, errors, basis, sizes, centre = _on_steps(design, series, drivers)
        block = np.arange(len(sizes)).repeat(sizes)
        is_additive, weights = block < len(sizes) - bool(design.names), np.zeros(len(block))
        if design.n_slots:  # first, or the spectrum's lines would take the daily cycle
            slots, seen = block == design.terms.index("clock"), ~np.isnan(values)
            weights[slots] = np.linalg.lstsq(basis[seen][:, slots], values[seen])[0]
        learner = learner.for_steps(stacked := len(values) > 1)
        for turn in range(TURNS):
            record = Record(values - basis @ weights, errors)[slice(None) if stacked else 0]
            if turn and drops_outliers:  # no sooner, or what the mean explains would be dropped
                record = record.without(Outliers.learn(record, stacked).find(record))
                values = np.where(np.isnan(record.values), np.nan, values)
            model = learner.eased_for(record).learn(record)
            problem = _Problem(model, values, errors, basis, block)
            fit = problem.solve(is_additive, weights)
            weights = fit.weights
        if not is_additive.all():
            full = problem.solve(np.ones(len(block), bool), weights)
            share = problem.held_out_share(fit, full)
            fit = _Fit(*(a + share * (b - a) for a, b in zip(fit, full, strict=True)))
        variances, vectors = np.linalg.eigh(fit.covariance)
        signs = np.random.default_rng(0).choice([-1, 1], (len(block), DRAWS))
        effects = np.bincount(block, fit.weights**2) / np.maximum(sizes - 1, 1)
        return cls(
            design,
            fit.weights,
            errors=vectors * np.sqrt(variances.clip(0)) @ signs,
            centre=centre,
            unknown=effects[4 * len(design.centre) :][: len(design.n_levels)],
            residual=model,
            terms=tuple(compress(design.terms, np.bincount(block, fit.freedom) > KEPT)),
        )

    def mean(self, drivers: Drivers) -> np.ndarray:
        return self.design.times(drivers, self.weights) - self.centre @ self.weights

    def doubt(self, drivers: Drivers, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Return the variance of the mean that the covariates' gaps cause, given their std."""
        variance = np.isnan(drivers.codes) @ self.unknown
        for own in np.eye(spread.shape[1])[spread.any(axis=0)]:
            # Both sides, since an effect may bend at the very value that was filled in.
            for shift in (own * spread, -own * spread):
                shifted = self.mean(drivers._replace(numbers=drivers.numbers + shift))
                variance += (shifted - mean) ** 2 / 2
        return variance

    def weights_doubt(self, drivers: Drivers, seen: np.ndarray, causal: bool) -> np.ndarray:
        """Return the variance that the weights add in the gaps, where the fill does not mend it."""
        shifts = self.design.times(drivers, self.errors) - self.centre @ self.errors
        if seen.any() and not causal:
            snap, level = Snap.of(drivers.ticks[None]), self.residual.mean
            known = snap.merge(np.where(seen[:, None], shifts, np.nan)[None], None)[0][0]
            posterior = self._process.condition(level + known.T, None).loosened()
            shifts -= posterior.mean(field=False).T[snap.cells[0]] - level
        return np.mean(shifts**2, axis=1) * ~seen

    @cached_property
    def _process(self) -> GaussianProcess:
        return GaussianProcess([self.residual])


class _Fit(NamedTuple):
    weights: np.ndarray
    covariance: np.ndarray
    precisions: np.ndarray  # of each weight's prior
    freedom: np.ndarray  # how far the data have set each weight


class _Problem:
    """The regression under one spectrum, on whitened cells.

    A solve for each column of B would be dear. So ``B' C^-1 B`` is taken as that of complete data
    in the observed cells, and conjugate gradients on the weights make the solution exact.
    """

    def __init__(
        self,
        model: SpectrumModel,
        values: np.ndarray,
        errors: np.ndarray | None,
        basis: np.ndarray,
        block: np.ndarray,
    ) -> None:
        self._model, self._values, self._basis, self._block = model, values, basis, block
        self._errors = None if errors is None else errors / model.scale
        grid = model.grid_for(values.shape[1:])
        self._kernel = Kernel(grid, model.spectrum_on(grid))
        self._data = self._observations(values)
        columns = np.moveaxis(basis, -1, 0) / model.scale
        whole, bridged = (
            Observations(grid, own.reshape(-1, values.shape[1])).guess
            for own in (columns, columns + 0 * values)
        )
        self._white = self._whitened(whole).reshape(len(block), -1)
        # A solve's error in the gaps must not pull at a weight that acts only there.
        self._bridged = bridged.reshape(len(block), -1)
        self._last: MaskedPosterior | None = None
        self._gram = self._information(self._data.observed)

    def solve(self, is_used: np.ndarray, weights: np.ndarray) -> _Fit:
        """Return the posterior of the weights that are used, starting from these."""
        variance = self._model.scale**2 / np.bincount(self._block)[self._block]
        precisions = np.where(is_used, 1 / variance, PINNED / variance)
        for _ in range(2):
            pull = self._pull(self._values - self._basis @ weights)
            target = self._gram @ weights + pull
            for _ in range(STEPS):
                covariance = np.linalg.inv(self._gram + np.diag(precisions))
                freedom = (1 - precisions * covariance.diagonal()).clip(0)
                squares = np.bincount(self._block, (covariance @ target) ** 2)
                tuned = (np.bincount(self._block, freedom) + DOUBT) / (squares + TINY)
                precisions = np.where(
                    is_used, np.minimum(tuned[self._block], PINNED / variance), precisions
                )

            def curvature(step: np.ndarray, precisions: np.ndarray = precisions) -> np.ndarray:
                return self._pull(self._basis @ step + 0 * self._values) + precisions * step

            system = LinearOperator(covariance.shape, curvature, dtype=float)
            weights = weights + cg(system, pull - precisions * weights, M=covariance, maxiter=3)[0]
        return _Fit(weights, covariance, precisions, freedom)

    def held_out_share(self, plain: _Fit, full: _Fit) -> float:
        """Return the share of the way between two fits that fills held-out stretches best."""
        missing = np.isnan(self._values)
        before, after = neighbours(missing.T)
        gaps = (after - before - 1)[missing.T]
        n_steps = missing.shape[1]
        length = np.clip(gaps.sum() / max(len(gaps), 1), n_steps / STRETCHES, n_steps / FOLDS)
        folds = np.arange(missing.size).reshape(missing.shape) // max(length, 1) % FOLDS
        residuals = [self._values - self._basis @ fit.weights for fit in (plain, full)]
        shocks = [self._shocks(own) for own in residuals]
        misses = np.zeros((2, *missing.shape))
        for hidden in ((folds == fold) & ~missing for fold in range(FOLDS)):
            cells = self._data.embed(hidden)
            gram, white = self._gram - self._information(cells), self._white[:, cells.ravel()]
            for miss, fit, own, shock in zip(misses, (plain, full), residuals, shocks, strict=True):
                # One step of Newton's method takes the fold out of the weights.
                step = np.linalg.solve(gram + np.diag(fit.precisions), white @ shock[cells])
                own = own + self._basis @ step
                fill = self._posterior(np.where(hidden, np.nan, own)).predict(hidden, field=False)
                miss[hidden] = own[hidden] / self._model.scale - fill
        gain = misses[0] - misses[1]
        return float(np.clip(np.vdot(misses[0], gain) / (np.vdot(gain, gain) + TINY), 0, 1))

    def _observations(self, values: np.ndarray) -> Observations:
        return Observations(self._kernel.grid, values / self._model.scale, self._errors)

    def _posterior(self, values: np.ndarray) -> MaskedPosterior:
        """Solve to a hundredth of the values' size. The last solve's preconditioner may serve."""
        data, last = self._observations(values), self._last
        size = min(np.nanmean(values**2) / self._model.scale**2, 1) + TINY
        self._last = MaskedPosterior(data, self._kernel, tolerance=1e-3 * size * len(data.free))
        if last is not None:
            self._last.borrow(last)
        return self._last

    def _whitened(self, fields: np.ndarray) -> np.ndarray:
        return self._kernel.grid.inverse(self._kernel.whiten(fields))

    def _shocks(self, values: np.ndarray) -> np.ndarray:
        return self._whitened(self._posterior(values).mean)

    def _pull(self, values: np.ndarray) -> np.ndarray:
        """Return ``B' C^-1 values``."""
        return self._bridged @ self._kernel.precision(self._posterior(values).mean).ravel()

    def _information(self, cells: np.ndarray) -> np.ndarray:
        white = self._white[:, cells.ravel()]
        return white @ white.T


def _on_steps(design: Design, series: Sequence[Record], drivers: Sequence[Drivers]) -> Any:
    """Return a stack of the series in even steps, their errors and their basis.

    Each series' own level is taken out of all. Also return the blocks' sizes and the basis' mean.
    """
    length = max(round(own.ticks[-1]) for own in drivers) + 2
    tables, bars, centres = [], np.zeros((len(series), length)), []
    for one, own, errors in zip(series, drivers, bars, strict=True):
        runs, snap = list(design.blocks(own)), Snap.of(own.ticks[None])._replace(length=length)
        basis = np.concatenate(list(map(np.hstack, runs)))
        values, merged = snap.merge(
            one.values[None], None if one.errors is None else one.errors[None]
        )
        table = np.column_stack([values[0], snap.merge(basis[None], None)[0][0]])
        centres.append(table[~np.isnan(values[0])].mean(axis=0))
        tables.append(table - centres[-1])
        errors[:] = 0 if merged is None else merged[0]
    stack, sizes = np.array(tables), np.array([block.shape[1] for block in runs[0]])
    return (
        stack[..., 0],
        bars if bars.any() else None,
        stack[..., 1:],
        sizes,
        np.mean(centres, 0)[1:],
    )
