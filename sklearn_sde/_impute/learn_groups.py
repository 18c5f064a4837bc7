"""The fits from which a table's model is put together: of a column, and of related ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import mode

import numpy as np

from .._fit.coherence import fit_coherence, whitened_draw
from .._fit.learn import Learner, location_and_spread, warn_unsolved
from .._fit.links import cut, linked_groups, roughly_linked
from .._fit.start import common_grid
from .._gp.conditional import standardise
from .._gp.gaps import occupied
from .._gp.record import Record
from .._gp.spectrum import FEWEST, SpectrumModel
from .._numerics.fft import Grid
from .._runtime import run_all, single_threaded_blas
from .column import Column
from .group import Group, interleave
from .learn_field import learn_field
from .outliers import Outliers
from .shared import Rival, learn_shared
from .volatility import is_rough
from .warp import Warp, choose_warp

BLUR = 0.05  # share of a column's variance that may slip to other modes on a common grid


@dataclass(frozen=True)
class GroupLearner:
    """The imputer's parameters, checked, and the steps of the fit that they describe."""

    learner: Learner
    frozen: SpectrumModel | None  # serves every column, in place of a fit
    strategy: str
    power: str | None
    n_jobs: int | None
    verbose: int
    seed: int
    drops_outliers: bool
    is_grid: bool
    unwarped: tuple[int, ...] = ()  # columns

    @single_threaded_blas()
    def learn_shared(
        self,
        parts: list[Record],
        steps: Mapping[int, tuple[Warp | None, Outliers | None]],
        rival: Rival | None,
    ) -> list[Group]:
        if self.strategy == "univariate" or self.is_grid or self.frozen:
            return []
        warped = {i: warp.apply(parts[i]) if warp else parts[i] for i, (warp, _) in steps.items()}
        groups = []
        for shared in learn_shared(self.learner, warped, self.strategy == "multivariate", rival):
            warn_unsolved(shared.converged, nested=True)
            columns = (
                _column(spectrum, *steps[i])
                for i, spectrum in zip(shared.positions, shared.spectra, strict=True)
            )
            groups.append(Group(shared.positions, tuple(columns), shared.factors))
        return groups

    def fixed_warp(self, position: int) -> Warp | None:
        return Warp() if self.power == "log" and position not in self.unwarped else None

    def learn_columns(
        self, parts: list[Record], finders: list[Outliers | None], taken: set[int]
    ) -> dict[int, Column]:
        """Return each column that is not taken, by position; an empty one has no entry."""
        learner = self
        if len(parts) == 1 and self.verbose:
            learner = replace(self, learner=replace(self.learner, verbose=self.verbose))
        left = {
            i: part
            for i, part in enumerate(parts)
            if i not in taken and (part.n_observed or self.frozen)
        }
        grids = self._common_grids(left)
        jobs = {i: (i, part, finders[i], grids.get(i)) for i, part in left.items()}
        verbose = self.verbose if len(parts) > 1 else 0
        results = run_all(learner.learn_column, list(jobs.values()), self.n_jobs, verbose)
        return dict(zip(jobs, results, strict=True))

    @single_threaded_blas()
    def _common_grids(self, parts: Mapping[int, Record]) -> dict[int, Grid]:
        """Return a grid for each column that looks related to others, and so will need theirs."""
        if self.strategy == "univariate" or self.is_grid or self.frozen:
            return {}
        stacks = {}
        for i, part in parts.items():
            geometry, seen = self.learner.geometry(part), ~np.isnan(part.values)
            is_padded = geometry.periodic == (False,) and occupied(seen) == slice(None)
            if is_padded and part.n_observed >= FEWEST:
                mean, spread = location_and_spread(part, center=True)
                if spread:
                    stacks[i] = (geometry.stack(part, "auto")[0] - mean) / spread
        if len(stacks) < 2:
            return {}
        positions, values = np.array(list(stacks)), np.array(list(stacks.values()))
        groups = [np.arange(len(values))]
        grids: dict[int, Grid] = {}
        if self.strategy != "multivariate":
            groups = roughly_linked(values.swapaxes(0, 1))
        for group in (group for group in groups if len(group) > 1):
            grid = common_grid(values[group], self.learner.lines)
            grids |= dict.fromkeys(positions[group].tolist(), grid)
        return grids

    def learn_column(
        self, position: int, part: Record, outliers: Outliers | None, grid: Grid | None = None
    ) -> Column:
        learner, warp = self.learner, self.fixed_warp(position)
        # A given spectrum or noise level, or a mean of zero, refers to the values as they are.
        is_free = self.frozen is None and learner.center and not learner.noise_variance
        if self.power == "auto" and position not in self.unwarped and is_free:
            is_timed = part.times is not None and not self.is_grid
            warp = choose_warp(
                _as_series(part.values), part.arrays["times"].ravel() if is_timed else None
            )
        part = part if warp is None else warp.apply(part)
        if is_free and self.is_grid:
            spectrum, places = learn_field(learner, part)
            return replace(_column(spectrum, warp, outliers), places=places)
        return _column(self.frozen or self._learn_spectrum(part, grid), warp, outliers)

    def _learn_spectrum(self, part: Record, grid: Grid | None) -> SpectrumModel:
        """Fit a column alone, or on the `grid` that it will share with others."""
        learner = self.learner if grid is None else self.learner.eased_for(part)
        # The evidence for a baseline is a Gaussian's, and overstated where tails are heavy.
        is_doubtful = not self.is_grid and is_rough(part.values)
        return (replace(learner, baseline=None) if is_doubtful else learner).learn(part, grid)

    @single_threaded_blas()
    def related(self, columns: dict[int, Column], parts: list[Record]) -> list[tuple[int, ...]]:
        """Return the positions of each set of columns that should be modelled together."""
        joinable = [
            i
            for i, column in columns.items()
            if not column.spectrum.constant and parts[i].n_observed >= FEWEST
        ]
        if self.strategy == "univariate" or self.is_grid or len(joinable) < 2:
            return []
        grid, modes = _commonest_grid([columns[i] for i in joinable], parts[0]), []
        for turn, i in enumerate(joinable):
            model, stack = columns[i].spectrum, interleave([columns[i]], [parts[i]])
            data, spectra, *_ = standardise([model], *stack, grid)
            modes.append(whitened_draw(data, spectra[0], self.seed + turn))
        whitened = np.array(modes)
        found = [np.arange(len(modes))]
        if self.strategy != "multivariate":
            found = linked_groups(grid, whitened)
        groups = [part for group in found for part in cut(group, whitened)]
        return [tuple(joinable[i] for i in group) for group in groups if len(group) > 1]

    @single_threaded_blas()
    def learn_group(
        self, positions: tuple[int, ...], columns: list[Column], parts: list[Record]
    ) -> tuple[Group, bool]:
        """Put the columns on one grid, and fit their coherence. Also tell if that converged."""
        grid = _commonest_grid(columns, parts[0])
        columns = [
            replace(column, spectrum=self._on_grid(column.spectrum, column.forward(part), grid))
            for column, part in zip(columns, parts, strict=True)
        ]
        data, spectra, *_ = standardise([c.spectrum for c in columns], *interleave(columns, parts))
        coherence, converged = fit_coherence(data, spectra, len(columns), self.seed)
        return Group(positions, tuple(columns), coherence), converged

    def _on_grid(self, model: SpectrumModel, part: Record, grid: Grid) -> SpectrumModel:
        """Move a spectrum to another grid; fit it again only if that would blur its lines."""
        if model.grid == grid or model.grid.size < len(part.values):
            return model
        there_and_back = grid.resample(model.spectrum_on(grid), model.grid)
        slipped = model.grid.total(np.abs(there_and_back - model.spectrum)) / 2
        if slipped < BLUR * model.grid.total(model.spectrum):
            return model.moved_to(grid)
        return self._learn_spectrum(part, grid)


def positions_in(groups: list[Group]) -> set[int]:
    return {i for group in groups for i in group.positions}


def _column(spectrum: SpectrumModel, warp: Warp | None, outliers: Outliers | None) -> Column:
    is_series = spectrum.grid.ndim == 1 and spectrum.geometry.has_open_ends
    return Column(
        spectrum, warp, outliers, span=spectrum.geometry.window[0] if is_series else np.inf
    )


def _as_series(values: np.ndarray) -> np.ndarray:
    """Return the lines along the longest axis one after another, with a gap between any two."""
    lines = np.moveaxis(values, int(np.argmax(values.shape)), -1).reshape(-1, max(values.shape))
    return np.pad(lines, [(0, 0), (0, 1)], constant_values=np.nan).ravel()


def _commonest_grid(columns: Sequence[Column], part: Record) -> Grid:
    window = columns[0].spectrum.stack(part)[0].shape[1:]
    return mode(column.spectrum.grid_for(window) for column in columns)
