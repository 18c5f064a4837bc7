"""The model of all the series of an input.

Most inputs are a single series or table. A long table has one for each key, which together form a
*panel*. Those with enough data get separate models, and a `Pool` serves the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import mode

import numpy as np

from .._data.record import Key, Record
from .._utils.runtime import run_jobs
from .fill import Fill, Request
from .grouping import TableLearner
from .means import RecordMeans
from .pool.model import Pool
from .table import Likelihood, TableModel

# The more series there are, the better their pool is, and the more separate fits cost. So the
# number of values that a series needs in each column, to get a separate model, grows with them.
REQUIRED_VALUES_PER_SERIES = 10
MIN_REQUIRED_VALUES = 100
MAX_REQUIRED_VALUES = 2000


@dataclass(frozen=True)
class PanelModel:
    """Separate models of some series, and one model for all the others.

    Attributes
    ----------
    separate_models : dict
        The separate models, by the key of their series.
    default_model : TableModel or Pool
        The model of every other series, including unseen ones. It is a `TableModel` if the fit had
        only one series, or was given the spectrum.
    """

    separate_models: dict[Key, TableModel]
    default_model: TableModel | Pool

    @classmethod
    def learn(
        cls,
        learner: TableLearner,
        records: Sequence[Record],
        channels: tuple[int, ...],
        unobserved: np.ndarray,
    ) -> "PanelModel":
        """Fit the series that need a separate model, and a pool of all series.

        `channels` are the axes that list the columns. `unobserved` has the shape of a row, and
        marks the columns in which no series has a value.
        """
        if len(records) == 1 or learner.frozen is not None:
            most_observed = max(records, key=_min_column_count)
            return cls({}, learner.learn(most_observed, channels))

        usual_step = mode(record.step for record in records)
        n_required = np.clip(
            REQUIRED_VALUES_PER_SERIES * len(records), MIN_REQUIRED_VALUES, MAX_REQUIRED_VALUES
        )

        def needs_separate_model(record: Record) -> bool:
            if learner.strategy == "batch":
                return False
            # The pool's spectrum is of no use for logarithms or fields, or at another step.
            if record.n_observed and (learner.power == "log" or learner.is_grid):
                return True
            count = _min_column_count(record, unobserved)
            return count >= (n_required if record.step == usual_step else 1)

        separate = [record for record in records if needs_separate_model(record)]
        serial_learner = replace(learner, n_jobs=1, verbose=0)  # the series run in parallel instead
        jobs = [(record, channels) for record in separate]
        tables = run_jobs(serial_learner.learn, jobs, learner.n_jobs, learner.verbose)
        models = {record.key: table for record, table in zip(separate, tables, strict=True)}

        # The pool takes its step from the first record.
        usual_step_first = sorted(records, key=lambda record: record.step != usual_step)
        return cls(models, Pool.learn(learner, usual_step_first))

    @property
    def is_pooled(self) -> bool:
        """Whether series without a separate model are served by a `Pool`."""
        return isinstance(self.default_model, Pool)

    @property
    def table(self) -> TableModel:
        """The model of the only series, or that of the pool."""
        if isinstance(self.default_model, Pool):
            return self.default_model.table
        return self.default_model

    def memory(self, key: Key, causal: bool) -> int:
        """Return the number of past rows that inform a fill of the series with this key."""
        return self.separate_models.get(key, self.table).memory(causal)

    def model_and_units(self, record: Record) -> tuple[TableModel, np.ndarray]:
        """Return a series' model, and the level and scale of each column, as (2, n_columns)."""
        model = self.separate_models.get(record.key, self.default_model)
        if isinstance(model, Pool):
            return model.table, model.linear_units([record], causal=False)[0]
        return model, np.outer([0.0, 1.0], np.ones(model.n_columns))

    def find_outliers(self, records: Sequence[Record], causal: bool) -> list[np.ndarray]:
        """Return the mask of each record's outliers."""
        tables, pooled = self._assign_models(records)
        masks = {i: table.find_outliers(records[i], causal) for i, table in tables.items()}
        if isinstance(self.default_model, Pool):
            pooled_masks = self.default_model.find_outliers([records[i] for i in pooled], causal)
            masks.update(zip(pooled, pooled_masks, strict=True))
        return [masks[i] for i in range(len(records))]

    def fill(
        self,
        records: Sequence[Record],
        targets: Sequence[np.ndarray],
        request: Request,
        means: Sequence[RecordMeans],
        n_jobs: int | None,
    ) -> list[Fill]:
        """Fill the target cells of each record, and add the `means` that were removed from it."""
        tables, pooled = self._assign_models(records)
        fills = {}
        for i, table in tables.items():
            fills[i] = table.fill(records[i], targets[i], request.for_series(i), means[i], n_jobs)
        if isinstance(self.default_model, Pool):
            pooled_fills = self.default_model.fill(
                [records[i] for i in pooled],
                [targets[i] for i in pooled],
                request.for_series(max(tables, default=-1) + 1),
                [means[i] for i in pooled],
                n_jobs,
            )
            fills.update(zip(pooled, pooled_fills, strict=True))
        return [fills[i] for i in range(len(records))]

    def log_likelihood(
        self, records: Sequence[Record], means: Sequence[RecordMeans], n_jobs: int | None
    ) -> Likelihood:
        """Return the joint log likelihood of the records, which are independent."""
        tables, pooled = self._assign_models(records)
        results = [
            table.log_likelihood(records[i], means[i], n_jobs) for i, table in tables.items()
        ]
        if isinstance(self.default_model, Pool):
            results += self.default_model.log_likelihoods(
                [records[i] for i in pooled], [means[i] for i in pooled], n_jobs
            )
        totals, counts, converged = zip(*results, strict=True)
        return Likelihood(float(sum(totals)), sum(counts), all(converged))

    def _assign_models(self, records: Sequence[Record]) -> tuple[dict[int, TableModel], list[int]]:
        """Return the models of the records outside the pool by index, and the others' indices."""
        tables = {}
        pooled = []
        for i, record in enumerate(records):
            model = self.separate_models.get(record.key, self.default_model)
            if isinstance(model, TableModel):
                tables[i] = model
            else:
                pooled.append(i)
        return tables, pooled


def _min_column_count(record: Record, ignored: np.ndarray | bool = False) -> int:
    """Return the number of values in the least observed column, leaving out the `ignored` ones."""
    counts = np.sum(~np.isnan(record.values), axis=0)
    return int(np.min(np.where(ignored, counts.max(), counts)))
