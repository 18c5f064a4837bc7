"""The imputer's unit of work: columns that are modelled together, or one whole grid."""

from collections.abc import Iterator, Sequence
from statistics import mode
from typing import NamedTuple

import numpy as np

from ._conditional import Conditional, standardise
from ._core.coherence import Coherence, fit_coherence, related_groups, whitened_draw
from ._core.grid import Grid
from ._estimator import FEWEST, SpectralDensityEstimator
from ._runtime import single_threaded_blas
from ._time import Step
from ._warp import Warp, choose_warp

BATCH_CELLS = 2**16


class Member(NamedTuple):
    """A column, or a whole grid, with its estimator."""

    estimator: SpectralDensityEstimator
    warp: Warp | None
    values: np.ndarray
    errors: np.ndarray | None

    def warped(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the values and errors as the estimator models them."""
        if self.warp is None:
            return self.values, self.errors
        if self.errors is None:
            return self.warp.forward(self.values), None
        errors = np.nan_to_num(self.errors * self.warp.slope(self.values))
        return self.warp.forward(self.values), errors

    def records(self) -> tuple[np.ndarray, np.ndarray | None]:
        return self.estimator._to_records(*self.warped())

    def is_informative(self) -> bool:
        """Tell whether the member could say anything about another."""
        return not self.estimator._constant and np.sum(~np.isnan(self.values)) >= FEWEST

    def batches(self) -> Iterator[tuple[slice, "Member"]]:
        """Split independent records into batches whose size does not depend on n_jobs."""
        size = max(1, BATCH_CELLS // self.values[0].size)
        for rows in (slice(i, i + size) for i in range(0, len(self.values), size)):
            errors = None if self.errors is None else self.errors[rows]
            yield rows, self._replace(values=self.values[rows], errors=errors)


class Fill(NamedTuple):
    """Values and standard deviations at the wanted cells of each member."""

    values: list[np.ndarray]
    stds: list[np.ndarray]
    converged: bool


def fit_member(member: Member, step: Step | None, choose: bool) -> Member:
    """Fit a member's estimator; with `choose`, pick its warp first."""
    warp = choose_warp(member.values) if choose else member.warp
    member = member._replace(warp=warp)
    member.estimator._fit_array(*member.warped(), step)
    return member


@single_threaded_blas()
def find_groups(members: Sequence[Member], everything: bool, seed: int) -> list[np.ndarray]:
    """Return the positions of the members that should be modelled together."""
    grid, modes = _commonest_grid(members), []
    for i, member in enumerate(members):
        model = member.estimator._model()
        model = model._replace(grid=grid, spectrum=model.grid.resample(model.spectrum, grid))
        data, spectra, *_ = standardise([model], *member.records())
        modes.append(whitened_draw(data, spectra[0], seed + i))
    return related_groups(data.grid, np.array(modes), everything)


@single_threaded_blas()
def fit_group(members: Sequence[Member], seed: int) -> tuple[list[Member], Coherence, bool]:
    """Return the members, now all on one grid, their coherence and whether it converged."""
    grid = _commonest_grid(members)
    for member in members:
        if member.estimator._grid_shape != grid.shape:
            member.estimator._fit_array(*member.warped(), member.estimator._step, grid)
    models = [member.estimator._model() for member in members]
    data, spectra, *_ = standardise(models, *_stack(members))
    return list(members), *fit_coherence(data, spectra, seed)


@single_threaded_blas()
def fill_group(
    members: Sequence[Member],
    coherence: Coherence | None,
    wanted: Sequence[np.ndarray],
    return_std: bool,
    draw_seed: int | None,
) -> Fill:
    """Fill the wanted cells with the posterior mean, or with a draw if given a seed."""
    posterior = _condition(members, coherence)
    mean = posterior.mean(field=False)
    where = np.reshape(wanted, mean.shape)
    draw = mean if draw_seed is None else posterior.draw(1, draw_seed, field=False)[0]
    std = rough = np.zeros(mean.shape)
    if return_std:
        std = posterior.std(where, field=False)
    # The mean of an unwarped value depends a little on the variance of the warped one.
    if draw_seed is None and any(member.warp for member in members):
        rough = posterior.std(where, field=False, error=0.15)

    fill = Fill([], [], posterior.converged)
    arrays = (array.reshape(len(members), -1) for array in (where, mean, draw - mean, rough, std))
    for member, cells, centres, *deviations in zip(members, *arrays, strict=True):
        centre, widening = centres[cells], _widening(member.estimator)
        offset, blur, spread = (widening * array[cells] for array in deviations)
        value = centre + offset
        if member.warp is not None:
            value = member.warp.moments(value, blur)[0]
            spread = member.warp.moments(centre, spread)[1]
        fill.values.append(value)
        fill.stds.append(spread)
    return fill


@single_threaded_blas()
def score_group(members: Sequence[Member], coherence: Coherence | None) -> tuple[float, bool]:
    """Return the log density of the members' observed values, in their own units."""
    posterior = _condition(members, coherence)
    slopes = (member.warp.slope(member.values) for member in members if member.warp)
    total = posterior.log_likelihood() + sum(np.nansum(np.log(slope)) for slope in slopes)
    return total, posterior.converged


def _widening(estimator: SpectralDensityEstimator) -> float:
    """Return the factor by which the spectrum's own uncertainty widens an error bar.

    This is Akaike's final prediction error: the fit has absorbed some of the scatter,
    and its errors add as much again.
    """
    if estimator._constant:
        return 0.0
    n = estimator._n_observed
    spent = min(estimator._degrees_of_freedom + 1, 0.8 * n)
    return float(np.sqrt((n + spent) / (n - spent)))


def _commonest_grid(members: Sequence[Member]) -> Grid:
    return Grid(mode(member.estimator._grid_shape for member in members))


def _stack(members: Sequence[Member]) -> tuple[np.ndarray, np.ndarray | None]:
    values, errors = zip(*(member.records() for member in members), strict=True)
    return np.concatenate(values), None if errors[0] is None else np.concatenate(errors)


def _condition(members: Sequence[Member], coherence: Coherence | None) -> Conditional:
    models = [member.estimator._model() for member in members]
    return Conditional(models, *_stack(members), coherence)
