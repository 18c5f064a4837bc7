"""The imputer's unit of work: columns that are modelled together, or one whole grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._data.record import Record, occupied
from .._gp.kernel import Factors, Relation
from .._gp.mean import unwrap
from .._gp.posterior import ROUGH
from .._gp.process import GaussianProcess
from .._uncertainty.volatility import FEWEST, Steps, Volatility, is_rough
from .._utils.runtime import single_threaded_blas
from .column import Column
from .fill import Fill, Request
from .short_gaps import HOLDOUT_STRIDE, pchip_correction, pchip_weight

MANY = 2**14  # cells, of which one round of hidden values tells enough


@dataclass(frozen=True)
class Group:
    """Columns, their positions in the table and, if there are several, their relation."""

    positions: tuple[int, ...]
    columns: tuple[Column, ...]
    relation: Relation | None = None

    @cached_property
    def process(self) -> GaussianProcess:
        return GaussianProcess([column.spectrum for column in self.columns], self.relation)

    def memory(self, causal: bool) -> int:
        """Return the rows of the past that a fill needs; a filter must first fill those."""
        return self.process.memory * (2 if causal else 1)

    @single_threaded_blas()
    def fill(
        self, parts: Sequence[Record], wanted: Sequence[np.ndarray], request: Request
    ) -> list[Fill]:
        """Return, for each column, the fill of its wanted cells."""
        causal, rows = request.causal, self._rows(parts, wanted, request.causal)
        parts, wanted = [part[rows] for part in parts], [cells[rows] for cells in wanted]
        awake = [c.without_rest(part, causal) for c, part in zip(self.columns, parts, strict=True)]
        stack = interleave(self.columns, awake)
        posterior = self._condition(parts[0], stack, causal)
        shape = stack[0].shape
        where = np.stack([cells.reshape(-1, *shape[1:]) for cells in wanted], 1).reshape(shape)
        mean = posterior.mean(field=False, where=where)
        std = rough = np.zeros(mean.shape)
        # The exact std goes on from the rough one. It comes last, so as not to change the fill.
        if request.seed is not None or any(column.warp for column in self.columns):
            rough = posterior.std(where, field=False, error=ROUGH)
        if request.seed is not None:
            draw = posterior.draw(1, request.seed, field=False, where=where)[0]
            scores = (draw - mean) / np.where(rough, rough, 1)
        if request.std or request.levels:
            std = posterior.std(where, field=False)
        has_width = request.std or request.levels or request.seed is not None
        has_spells = causal or any(column.volatility for column in self.columns)
        residuals = self._residuals(posterior, awake, causal) if has_width and has_spells else None
        if has_width and isinstance(self.relation, Factors):
            doubt = self._widening(self.relation, np.where(where, mean, stack[0]))
            std, rough = std * doubt, rough * doubt
        if not causal and parts[0].times is None and np.isfinite(self.columns[0].span):
            shift, more = self._unwrapped(stack[0], np.where(where, mean, stack[0]))
            mean, std, rough = mean + shift, np.sqrt(std**2 + more), np.sqrt(rough**2 + more)

        fills = []
        for i, (column, part, cells) in enumerate(zip(self.columns, parts, wanted, strict=True)):
            own = slice(i, None, len(self.columns))
            centre, about, exact = (array[own][where[own]] for array in (mean, rough, std))
            marginal = partial(column.backward, part, cells, centre, causal)
            recent = None if residuals is None else residuals[i]
            if request.seed is None:
                layers = [marginal(about).moments()[0]]
            else:
                layers = [marginal(about, recent).at(scores[own][where[own]])]
            quantiles: tuple[np.ndarray, ...] = ()
            width = None
            if request.std or request.levels:
                band = marginal(exact, recent)
                quantiles = tuple(band.at(score) for score in ndtri(request.levels))
                width = band.moments()[1] if request.std else None
            fills.append(Fill(layers[0], quantiles, width, posterior.converged))
        return fills

    @single_threaded_blas()
    def with_volatility(self, parts: Sequence[Record]) -> "Group":
        """Return the group with each column's volatility and corners learned."""
        stack, width = interleave(self.columns, parts), len(self.columns)
        is_plain = all(is_rough(stack[0][i::width]) is False for i in range(width))
        if self.columns[0].spectrum.grid.ndim > 1 or stack[0].size < FEWEST * width or is_plain:
            return self
        residuals = self._residuals(self._condition(parts[0], stack), parts)
        columns = [
            replace(
                column, volatility=Volatility.learn(Steps.of(part, column.spectrum).merge(own**2))
            )
            for column, part, own in zip(self.columns, parts, residuals, strict=True)
        ]
        if width == 1 and columns[0].volatility and not columns[0].spectrum.geometry.stacked:
            columns = [replace(columns[0], corners=self._corner_share(parts[0], *stack))]
        return replace(self, columns=tuple(columns))

    def _condition(
        self, rows: Record, stack: tuple[np.ndarray, np.ndarray | None], causal: bool = False
    ) -> Any:
        if (climatology := self.columns[0].climatology) and rows.times is None:
            return climatology.condition(self.process, *stack)
        return (self.process.filter if causal else self.process.condition)(*stack, rows)

    def _residuals(
        self, posterior: Any, parts: Sequence[Record], causal: bool = False
    ) -> list[Any]:
        """Return each column's, on one scale. A filter's innovations are so already."""
        residuals, width = posterior.loosened().residuals(), len(parts)
        return [
            residuals[i::width] * (1 if causal else column.evenness(part))
            for i, (column, part) in enumerate(zip(self.columns, parts, strict=True))
        ]

    def _unwrapped(self, values: np.ndarray, filled: np.ndarray) -> np.ndarray:
        """Return what the mean and the variance gain in the rows beyond all observed ones."""
        seen = ~np.isnan(values).all(axis=0)
        if seen[0] and seen[-1]:
            return np.zeros((2, 1, 1))
        pairs = zip(self.columns, self.process.without_trend(filled, None)[0], strict=True)
        return np.stack([unwrap(column.spectrum, own, seen) for column, own in pairs], axis=1)

    def _widening(self, factors: Factors, filled: np.ndarray) -> np.ndarray:
        """Return the factor by which the doubt about the loadings widens each error bar."""
        units = [(column.spectrum.mean, column.spectrum.scale) for column in self.columns]
        level, scale = np.transpose(units)[..., None]
        sets = (filled.reshape(-1, len(units), filled.shape[1]) - level) / scale
        return factors.widening(np.nan_to_num(sets)).reshape(filled.shape)

    def _corner_share(self, part: Record, values: np.ndarray, bars: np.ndarray | None) -> float:
        """Hide single values, and see how far a monotone curve would have mended their fill."""
        turn, steps = (
            np.arange(values.size) % HOLDOUT_STRIDE,
            Steps.of(part, self.columns[0].spectrum),
        )
        pulls, errors = np.zeros((2, values.size))
        for phase in range(0, HOLDOUT_STRIDE, 2 if values.size < MANY else HOLDOUT_STRIDE):
            hidden = (turn == phase) & ~np.isnan(values)
            gappy = np.where(hidden, np.nan, values)
            mean = self.process.condition(gappy, bars, part).loosened().mean(False, hidden)[hidden]
            errors[hidden[0]], pulls[hidden[0]] = (
                values[hidden] - mean,
                pchip_correction(gappy, hidden, mean, steps),
            )
        return pchip_weight(pulls, errors)

    @single_threaded_blas()
    def log_likelihood(self, parts: Sequence[Record]) -> tuple[float, bool]:
        """Return the log density of the observed values, and whether the solves converged."""
        posterior = self._condition(parts[0], interleave(self.columns, parts))
        total = posterior.log_likelihood()
        for column, part in zip(self.columns, parts, strict=True):
            if column.warp:
                total += np.nansum(np.log(column.warp.slope(part.values)))
        return total, posterior.converged

    def _rows(self, parts: Sequence[Record], wanted: Sequence[Any], causal: bool) -> slice:
        """Return the rows that matter: no more of the past than counts, and no long empty ends."""
        if not self.columns[0].spectrum.geometry.has_open_ends:
            return slice(None)
        if parts[0].past or causal:
            return slice(max(parts[0].past - self.memory(causal), 0), None)
        used = [cells | ~np.isnan(part.values) for part, cells in zip(parts, wanted, strict=True)]
        return occupied(np.any(used, axis=0))


def interleave(
    columns: Sequence[Column], parts: Sequence[Record]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the values and errors as one stack of records, in which the columns take turns."""
    stacks = (c.spectrum.stack(c.forward(part)) for c, part in zip(columns, parts, strict=True))
    values, errors = zip(*stacks, strict=True)
    shape = (-1, *values[0].shape[1:])
    bars = None if errors[0] is None else np.stack(errors, 1).reshape(shape)
    return np.stack(values, 1).reshape(shape), bars
