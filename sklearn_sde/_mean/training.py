"""Fit the weights of a design by generalised least squares, in turn with the residuals' spectrum.

A slow effect of a covariate and a red spectrum can explain the same variation, and the turns keep
much of the split that they start from. So they start from both sides, and the evidence decides.

Interactions come last. They can fit low-frequency variation by chance, which the evidence does not
reveal, so they count only as far as they improve the fill of held-out stretches.
"""

from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from .._data.gaps import observed_neighbours
from .._data.record import Record
from .._data.times import Snap
from .._gp.conditioning.routes import Router
from .._gp.conditioning.units import Stack
from .._gp.covariance import Covariance
from .._gp.spectrum import SpectrumModel
from .._preprocessing.outliers import OutlierDetector
from .._spectrum.learn import Learner
from .._utils.linalg import TINY
from .covariates import CovariateRows, Design
from .evidence import ActiveWeights, InnerProducts, WeightPosterior, maximise_evidence
from .least_squares import LeastSquares

MAX_TURNS = 30
# The turns end once the log evidence gains less than this, plus so much for each observation.
MIN_TURN_GAIN = 1.0
MIN_TURN_GAIN_PER_VALUE = 0.002
# Of many covariates, those that the first turn finds useless sit out until the last step.
MIN_COVARIATES_IN_TURNS = 8
N_FOLDS = 5
MAX_STRETCHES = 100  # in all the held-out folds; each is at least as long as a typical gap


class TrainingData(NamedTuple):
    """Series and their design matrix on regular steps, each centred on its observed steps."""

    values: np.ndarray  # (n_series, n_steps), NaN in the gaps
    errors: np.ndarray | None  # (n_series, n_steps), the standard errors
    basis: np.ndarray  # (n_weights, n_series, n_steps), with straight lines in the gaps
    block_index: np.ndarray  # (n_weights,), the block of each weight
    basis_mean: np.ndarray  # (n_weights,), what the centring removed, averaged over the series

    @classmethod
    def of(
        cls, design: Design, series: Sequence[Record], covariates: Sequence[CovariateRows]
    ) -> "TrainingData":
        """Average the rows of each series within regular steps, and stack the series."""
        n_steps = max(round(rows.times[-1]) for rows in covariates) + 2
        errors = np.zeros((len(series), n_steps))
        tables = []  # the values in column 0, and then the design matrix
        means = []
        for i, (record, rows) in enumerate(zip(series, covariates, strict=True)):
            snap = Snap.of(rows.times[None])._replace(length=n_steps)
            row_errors = None if record.errors is None else record.errors[None]
            step_values, step_errors = snap.merge(record.values[None], row_errors)
            if step_errors is not None:
                errors[i] = step_errors[0]
            chunks = list(design.blocks(rows))
            row_basis = np.concatenate([np.hstack(blocks) for blocks in chunks])
            row_basis[np.isnan(record.values)] = np.nan
            step_basis, _ = snap.merge(row_basis[None], None)

            table = np.column_stack([step_values[0], step_basis[0]])
            means.append(table[~np.isnan(step_values[0])].mean(axis=0))
            tables.append(table - means[-1])

        stack = np.moveaxis(np.array(tables), -1, 0)
        block_sizes = [block.shape[1] for block in chunks[0]]
        return cls(
            values=stack[0],
            errors=errors if errors.any() else None,
            basis=_bridged(stack[1:], np.isnan(stack[0])),
            block_index=np.arange(len(block_sizes)).repeat(block_sizes),
            basis_mean=np.mean(means, axis=0)[1:],
        )

    def select(self, is_kept: np.ndarray) -> "TrainingData":
        """Return the data with only the marked blocks of the design, numbered anew."""
        columns = is_kept[self.block_index]
        block_index = (np.cumsum(is_kept) - 1)[self.block_index[columns]]
        return self._replace(basis=self.basis[columns], block_index=block_index)

    def residuals(self, weights: np.ndarray) -> np.ndarray:
        """Return the values minus the mean that these weights give."""
        return self.values - np.tensordot(weights, self.basis, 1)


class WeightFit(NamedTuple):
    """The posterior of the weights, and the spectrum of what they leave."""

    posterior: WeightPosterior
    spectrum: SpectrumModel
    log_evidence: float  # of both


class TrainedWeights(NamedTuple):
    """The final fit, and how it fills each observed step when its fold is held out."""

    fit: WeightFit
    held_out_errors: np.ndarray  # (n_series, n_steps), the value minus its fill; NaN in the gaps


def train_weights(
    learner: Learner, design: Design, data: TrainingData, drops_outliers: bool
) -> TrainedWeights:
    """Fit the additive blocks in turn with the spectrum, and then add the interactions."""
    is_stack = len(data.values) > 1
    learner = learner.for_auxiliary_series(is_stack)
    is_additive = np.ones(len(design.block_names), bool)
    is_additive[-1] = not design.has_interactions
    additive = data.select(is_additive)
    fit = _turn(learner, additive, _weights_for_red_noise(design, additive))
    posterior = fit.posterior.embedded(is_additive, data.block_index)

    # Any earlier, effects of the covariates would be taken for outliers.
    if drops_outliers:
        residuals = _as_record(data.residuals(posterior.mean), data.errors)
        is_outlier = OutlierDetector.learn(residuals, is_stack).find(residuals)
        if is_outlier.any():
            values = np.where(is_outlier.reshape(data.values.shape), np.nan, data.values)
            data = data._replace(values=values)
            fit = fit._replace(log_evidence=-np.inf)  # it was that of other data

    takes_turns = is_additive & _promising_blocks(design, posterior)
    promising = data.select(takes_turns)
    fit = fit._replace(posterior=posterior.restricted(takes_turns, data.block_index))
    from_white = _turn(learner, promising, _weights_for_white_noise(promising))
    ends = [_alternate(learner, promising, start) for start in (fit, from_white)]
    fit = max(ends, key=attrgetter("log_evidence"))

    posterior = fit.posterior.embedded(takes_turns, data.block_index)
    posterior, errors = _with_all_blocks(data, fit.spectrum, posterior)
    return TrainedWeights(fit._replace(posterior=posterior), errors)


def _promising_blocks(design: Design, posterior: WeightPosterior) -> np.ndarray:
    """Mark all blocks of the covariates that take turns: those in use, and more up to a few."""
    owners = design.block_owners
    is_used = np.bincount(owners, posterior.block_variances) > 0
    ranks = np.argsort(np.argsort(~is_used, kind="stable"))
    return (is_used | (ranks < MIN_COVARIATES_IN_TURNS))[owners]


def _alternate(learner: Learner, data: TrainingData, fit: WeightFit) -> WeightFit:
    """Take turns until the evidence stops rising. A turn that lowers it is not accepted."""
    min_gain = MIN_TURN_GAIN + MIN_TURN_GAIN_PER_VALUE * np.sum(~np.isnan(data.values))
    for _ in range(MAX_TURNS):
        proposed = _turn(learner, data, fit.posterior.mean, fit.posterior.block_variances)
        gain = proposed.log_evidence - fit.log_evidence
        if gain > 0:
            fit = proposed
        if gain < min_gain:
            return fit
    return fit._replace(posterior=fit.posterior._replace(converged=False))


def _turn(
    learner: Learner,
    data: TrainingData,
    weights: np.ndarray,
    block_variances: np.ndarray | None = None,
) -> WeightFit:
    """Fit a spectrum to what some weights leave, and new weights under that spectrum."""
    residuals = _as_record(data.residuals(weights), data.errors)
    spectrum = learner.with_relaxed_tolerance(residuals).learn(residuals)
    problem = LeastSquares(spectrum, Stack(data.values, data.errors), data.basis, weights)
    posterior = maximise_evidence(problem.products, data.block_index, block_variances)
    log_evidence = posterior.log_evidence + problem.log_normalisation()
    posterior = posterior._replace(converged=posterior.converged and problem.converged)
    return WeightFit(posterior, spectrum, log_evidence)


def _with_all_blocks(
    data: TrainingData, spectrum: SpectrumModel, additive: WeightPosterior
) -> tuple[WeightPosterior, np.ndarray]:
    """Return the best blend of an additive fit and one with all blocks, and its held-out errors."""
    problem = LeastSquares(spectrum, Stack(data.values, data.errors), data.basis, additive.mean)
    full = maximise_evidence(problem.products, data.block_index, additive.block_variances)

    # Fit the weights without each fold, under each of the two priors.
    variances = np.array([fit.block_variances[data.block_index] for fit in (additive, full)])
    used = variances.sum(axis=0) > 0
    folds = _folds(~np.isnan(data.values))
    fold_weights = np.zeros((N_FOLDS, *variances.shape))
    for fold, products in enumerate(problem.products_without(folds, N_FOLDS, used)):
        for weights, prior in zip(fold_weights[fold], variances, strict=True):
            weights[used] = ActiveWeights(products, prior[used]).posterior()[0]
    additive_errors, full_errors = _held_out_errors(data, spectrum, fold_weights)
    improvement = additive_errors - full_errors
    slope = np.nansum(additive_errors * improvement) / (np.nansum(improvement**2) + TINY)
    weight = float(np.clip(slope, 0, 1))
    return additive.blend(full, weight), additive_errors - weight * improvement


def _held_out_errors(
    data: TrainingData, spectrum: SpectrumModel, fold_weights: np.ndarray
) -> np.ndarray:
    """Hide each fold in turn, and return the values minus their fills, as (n_fits, *values.shape).

    `fold_weights`, of shape (n_folds, n_fits, n_weights), were fitted without that fold.
    """
    observed = ~np.isnan(data.values)
    folds = _folds(observed)
    errors = np.full((fold_weights.shape[1], *observed.shape), np.nan)
    router = Router(Covariance([spectrum]), "auto", approximate=True)
    for fold, by_fit in enumerate(fold_weights):
        hidden = observed & (folds == fold)
        for fit_errors, weights in zip(errors, by_fit, strict=True):
            residuals = data.residuals(weights)
            posterior = router.condition(
                Stack(np.where(hidden, np.nan, residuals), data.errors), None
            )
            fit_errors[hidden] = (residuals - posterior.mean(hidden, noise=True))[hidden]
    return errors


def _folds(observed: np.ndarray) -> np.ndarray:
    """Deal stretches of steps to the folds in turn, and return each step's fold."""
    missing = ~observed.T
    before, after = observed_neighbours(missing)
    gap_lengths = (after - before - 1)[missing]  # each gap counts once for each of its steps
    n_steps = len(missing)
    typical_gap = gap_lengths.sum() / max(len(gap_lengths), 1)
    length = max(np.clip(typical_gap, n_steps / MAX_STRETCHES, n_steps / N_FOLDS), 1)
    return np.arange(observed.size).reshape(observed.shape) // length % N_FOLDS


def _weights_for_white_noise(data: TrainingData) -> np.ndarray:
    """Return the weights if the residuals were white, which leaves the spectrum the least."""
    observed = ~np.isnan(data.values)
    basis, values = data.basis[:, observed], data.values[observed]
    n_residuals = max(len(values) - len(data.values), 1)
    products = InnerProducts(basis @ basis.T, basis @ values, values @ values, n_residuals)
    return maximise_evidence(products, data.block_index).mean


def _weights_for_red_noise(design: Design, data: TrainingData) -> np.ndarray:
    """Return zeros, which leave all to the spectrum, but for least squares in the clock's block.

    Otherwise the spectrum would explain the daily cycle by spectral lines.
    """
    weights = np.zeros(len(data.block_index))
    if design.n_slots:
        is_clock = data.block_index == design.clock_block
        observed = ~np.isnan(data.values)
        clock_basis = data.basis[is_clock][:, observed].T
        weights[is_clock] = np.linalg.lstsq(clock_basis, data.values[observed], rcond=None)[0]
    return weights


def _bridged(basis: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Interpolate each column of a basis linearly across the `missing` steps of each series."""
    before, after = (rows.T for rows in observed_neighbours(missing.T))
    steps = np.arange(missing.shape[1])
    before, after = np.where(before < 0, after, before), np.where(after > steps[-1], before, after)
    fraction = np.clip((steps - before) / np.maximum(after - before, 1), 0, 1)
    series = np.nonzero(missing)[0]
    earlier, later = basis[:, series, before[missing]], basis[:, series, after[missing]]
    bridged = np.ascontiguousarray(basis)
    bridged[:, missing] = earlier + fraction[missing] * (later - earlier)
    return bridged


def _as_record(values: np.ndarray, errors: np.ndarray | None) -> Record:
    """Return a stack of series as it is, and a single one without its first axis."""
    record = Record(values, errors)
    return record if len(values) > 1 else record[0]
