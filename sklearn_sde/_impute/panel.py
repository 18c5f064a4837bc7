"""The model of all the series of an input; most inputs have just one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import mode

import numpy as np

from .._gp.record import Key, Record
from .._runtime import run_all
from .group import Fill, Request
from .learn_table import TableLearner
from .pool import Pool
from .table import Likelihood, TableModel

# The more series there are, the better their pool and the dearer a fit of each. So a
# series needs this many values in each column, for each series, to get its own model,
VALUES_PER_SERIES = 10
OWN_MODEL = 100, 2000  # but no fewer and no more than these.


@dataclass(frozen=True)
class PanelModel:
    """Models of the series that earned their own, and one for all the others."""

    own: dict[Key, TableModel]
    others: TableModel | Pool

    @classmethod
    def learn(
        cls,
        learner: TableLearner,
        records: Sequence[Record],
        channels: tuple[int, ...],
        unobserved: np.ndarray,
    ) -> "PanelModel":
        if len(records) == 1 or learner.frozen is not None:
            return cls({}, learner.learn(max(records, key=_support), channels))

        step = mode(record.step for record in records)
        least = np.clip(VALUES_PER_SERIES * len(records), *OWN_MODEL)
        # The pool's spectrum is of no use at another step, nor for logarithms or fields.
        apart = [
            record
            for record in records
            if _support(record, unobserved) >= (least if record.step == step else 1)
            or (record.n_observed and (learner.power == "log" or learner.is_grid))
        ]
        jobs = [(record, channels) for record in apart]
        serial = replace(learner, n_jobs=1, verbose=0)
        tables = run_all(serial.learn, jobs, learner.n_jobs, learner.verbose)
        own = {record.key: table for record, table in zip(apart, tables, strict=True)}
        pooled = sorted(records, key=lambda record: record.step != step)
        return cls(own, Pool.learn(learner, pooled))

    @property
    def is_pooled(self) -> bool:
        return isinstance(self.others, Pool)

    @property
    def table(self) -> TableModel:
        """The model of the only series, or the pooled one."""
        return self.others.table if isinstance(self.others, Pool) else self.others

    def memory(self, key: Key, causal: bool) -> int:
        """Return the rows of a series' past that inform a fill."""
        return self.own.get(key, self.table).memory(causal)

    def find_outliers(self, records: Sequence[Record], causal: bool) -> list[np.ndarray]:
        tables, pooled = self._assign(records)
        flags = {i: table.find_outliers(records[i], causal) for i, table in tables.items()}
        if isinstance(self.others, Pool):
            found = self.others.find_outliers([records[i] for i in pooled], causal)
            flags.update(zip(pooled, found, strict=True))
        return [flags[i] for i in range(len(records))]

    def fill(
        self,
        records: Sequence[Record],
        wanted: Sequence[np.ndarray],
        request: Request,
        n_jobs: int | None,
    ) -> list[Fill]:
        """Return each record with its wanted cells filled."""
        tables, pooled = self._assign(records)
        fills = {}
        for i, table in tables.items():
            # Each series' draw needs seeds of its own, one for each group of columns.
            seed = None if request.seed is None else request.seed + (i << 32)
            fills[i] = table.fill(records[i], wanted[i], request._replace(seed=seed), n_jobs)
        if isinstance(self.others, Pool):
            problem = [records[i] for i in pooled], [wanted[i] for i in pooled]
            fills.update(zip(pooled, self.others.fill(*problem, request, n_jobs), strict=True))
        return [fills[i] for i in range(len(records))]

    def log_likelihood(self, records: Sequence[Record], n_jobs: int | None) -> Likelihood:
        tables, pooled = self._assign(records)
        results = [table.log_likelihood(records[i], n_jobs) for i, table in tables.items()]
        if isinstance(self.others, Pool):
            results += self.others.log_likelihoods([records[i] for i in pooled], n_jobs)
        totals, counts, converged = zip(*results, strict=True)
        return Likelihood(float(sum(totals)), sum(counts), all(converged))

    def _assign(self, records: Sequence[Record]) -> tuple[dict[int, TableModel], list[int]]:
        """Return the table of each record that has one, and the records left to the pool."""
        models = [self.own.get(record.key, self.others) for record in records]
        tables = {i: model for i, model in enumerate(models) if isinstance(model, TableModel)}
        return tables, [i for i in range(len(records)) if i not in tables]


def _support(record: Record, unobserved: np.ndarray | bool = False) -> int:
    """Count the values in the emptiest column, but for columns that no series has."""
    counts = np.sum(~np.isnan(record.values), axis=0)
    return int(np.min(np.where(unobserved, counts.max(), counts)))
