"""The posterior of one container's gaps, read off as arrays that are laid out like it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from operator import itemgetter

import numpy as np

from .._data.record import Record
from .._impute.fill import Fill, Memo, Request
from .._io.containers.adapter import Insertion
from .._io.reading import ParsedInput
from .._utils.validation import check_result
from .job import FillJob

MAX_BATCH_CELLS = 2**23  # in the draws that are held at once


class Filling:
    """Computes each result when it is asked for, from posteriors that it keeps between calls.

    Parameters
    ----------
    job : FillJob
    parsed : ParsedInput
    records : sequence of Record
        Those of the input, each preceded by the rows of the context that it continues.
    targets : sequence of ndarray of bool
        The cells to fill in each of them.
    insertion : Insertion or None
        The rows that the results get for absent timestamps.
    """

    def __init__(
        self,
        job: FillJob,
        parsed: ParsedInput,
        records: Sequence[Record],
        targets: Sequence[np.ndarray],
        insertion: Insertion | None = None,
    ) -> None:
        self.job = replace(job, request=job.request._replace(memo=Memo()))
        self.parsed = parsed
        self.records = records
        self.targets = targets
        self.insertion = insertion

    @property
    def holds_records(self) -> bool:
        """Whether axis 0 lists independent records, as with ``layout="rows"``."""
        return self.parsed.source.options.holds_records

    @property
    def n_cells(self) -> int:
        return sum(record.values.size for record in self.records)

    # For each series, in the shape of its record and without the rows of the context

    @cached_property
    def values(self) -> list[np.ndarray]:
        return [fill.values for fill in self.fills()]

    @cached_property
    def stds(self) -> list[np.ndarray]:
        return [fill.std for fill in self.fills(std=True) if fill.std is not None]

    def fills(self, std: bool = False, levels: tuple[float, ...] = ()) -> list[Fill]:
        """Return the fill of each series, with its std and its quantiles if asked for."""
        fills = self._run(
            replace(self.job, request=self.job.request._replace(std=std, levels=levels))
        )
        # The values come with any other result, so they need no run of their own.
        self.__dict__.setdefault("values", [fill.values for fill in fills])
        return fills

    def outliers(self) -> list[np.ndarray]:
        """Mark the observations that the fill does not use."""
        if self.job.policy.outliers is None:
            return [np.zeros(record.values.shape, bool) for record in self.parsed.records]
        masks = self.job.model.find_outliers(self.records, self.job.request.causal)
        return [mask[record.past :] for mask, record in zip(masks, self.records, strict=True)]

    def _run(self, job: FillJob) -> list[Fill]:
        fills = job.run(self.records, self.targets)
        new_rows = [slice(record.past, None) for record in self.records]
        return [fill.map(itemgetter(rows)) for fill, rows in zip(fills, new_rows, strict=True)]

    # For all series, laid out like the container

    def filled(self) -> np.ndarray:
        return self.parsed.restore(self.values, insertion=self.insertion)

    def std(self) -> np.ndarray:
        return self.parsed.restore(self.stds, observed=0, insertion=self.insertion)

    def quantiles(self, levels: tuple[float, ...]) -> list[np.ndarray]:
        check_result("q", len(levels), self.parsed.values.size)
        by_level = zip(*(fill.quantiles for fill in self.fills(levels=levels)), strict=True)
        return [self.parsed.restore(arrays, insertion=self.insertion) for arrays in by_level]

    def draws(self, n: int, seed: Sequence[int], antithetic: bool) -> Iterator[np.ndarray]:
        """Yield n joint draws, of which only a batch is in memory at a time.

        With `antithetic`, n is even, and each draw has a mirror image in its batch.
        """
        batch_size = 2 * max(MAX_BATCH_CELLS // (2 * self.n_cells), 1)
        for start in range(0, n, batch_size):
            request = Request(
                n_draws=min(batch_size, n - start),
                seed=int(np.random.default_rng([*seed, start]).integers(2**62)),
                antithetic=antithetic,
                draws_match_std=True,
                memo=self.job.request.memo,
            )
            fills = self._run(replace(self.job, request=request, fills_with_draw=False))
            for arrays in zip(*(fill.draws for fill in fills), strict=True):
                yield self.parsed.restore(arrays, insertion=self.insertion)
