"""The imputer's unit of work: columns that are modelled together, or one whole grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.coherence import Coherence
from .._runtime import single_threaded_blas
from .conditional import Conditional
from .gaps import occupied
from .record import Record
from .spectrum import SpectrumModel
from .warp import Warp

ROUGH = 0.15  # relative error of a std that only corrects the mean of an unwarped value


class Request(NamedTuple):
    """What to compute at the wanted cells."""

    std: bool = False
    seed: int | None = None  # of a draw, which then takes the place of the mean


class Fill(NamedTuple):
    """The values, then the standard deviations if they were asked for."""

    layers: list[np.ndarray]
    converged: bool = True


@dataclass(frozen=True)
class Column:
    """The model of one column, or of a whole grid."""

    spectrum: SpectrumModel
    warp: Warp | None = None

    def forward(self, record: Record) -> Record:
        """Return the record as the spectrum describes it."""
        return record if self.warp is None else self.warp.apply(record)


@dataclass(frozen=True)
class Group:
    """Columns, their positions in the table and, if there are several, their coherence."""

    positions: tuple[int, ...]
    columns: tuple[Column, ...]
    coherence: Coherence | None = None

    @single_threaded_blas()
    def fill(
        self, parts: Sequence[Record], wanted: Sequence[np.ndarray], request: Request
    ) -> list[Fill]:
        """Return, for each column, the fill of its wanted cells."""
        if self.columns[0].spectrum.geometry.has_open_ends:
            used = [cells | ~np.isnan(p.values) for p, cells in zip(parts, wanted, strict=True)]
            rows = occupied(np.any(used, axis=0))
            parts, wanted = [part[rows] for part in parts], [cells[rows] for cells in wanted]
        posterior = self._condition(parts)
        mean = posterior.mean(field=False)
        where = np.stack([w.reshape(-1, *mean.shape[1:]) for w in wanted], 1).reshape(mean.shape)
        draw = mean if request.seed is None else posterior.draw(1, request.seed, field=False)[0]
        std = rough = np.zeros(mean.shape)
        if request.std:
            std = posterior.std(where, field=False)
        if request.seed is None and any(column.warp for column in self.columns):
            rough = posterior.std(where, field=False, error=ROUGH)

        fills, deviations = [], (draw - mean, rough, std)
        for i, column in enumerate(self.columns):
            own = slice(i, None, len(self.columns))
            centre, widening = mean[own][where[own]], column.spectrum.widening
            offset, blur, spread = (widening * array[own][where[own]] for array in deviations)
            value = centre + offset
            if column.warp is not None:
                value = column.warp.moments(value, blur)[0]
                spread = column.warp.moments(centre, spread)[1]
            fills.append(Fill([value, spread][: 1 + request.std], posterior.converged))
        return fills

    @single_threaded_blas()
    def log_likelihood(self, parts: Sequence[Record]) -> tuple[float, bool]:
        """Return the log density of the observed values, and whether the solves converged."""
        posterior = self._condition(parts)
        total = posterior.log_likelihood()
        for column, part in zip(self.columns, parts, strict=True):
            if column.warp:
                total += np.nansum(np.log(column.warp.slope(part.values)))
        return total, posterior.converged

    def _condition(self, parts: Sequence[Record]) -> Conditional:
        spectra = [column.spectrum for column in self.columns]
        return Conditional(spectra, *interleave(self.columns, parts), self.coherence)


def interleave(
    columns: Sequence[Column], parts: Sequence[Record]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the values and errors as one stack of records, in which the columns take turns."""
    stacks = (c.spectrum.stack(c.forward(part)) for c, part in zip(columns, parts, strict=True))
    values, errors = zip(*stacks, strict=True)
    shape = (-1, *values[0].shape[1:])
    bars = None if errors[0] is None else np.stack(errors, 1).reshape(shape)
    return np.stack(values, 1).reshape(shape), bars
