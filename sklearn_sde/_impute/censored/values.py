"""The results for a column's censored cells, in the units of the data."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ..._data.record import Record
from ..._gp.censoring import TruncatedNormal
from ..._mean.column_mean import ColumnMean, shifted
from ..._preprocessing.log_transform import LogTransform
from ..fill import Fill, Request

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)


class CensoredValues:
    """Takes the censored target cells of a column from the model's scale back to the data's.

    Parameters
    ----------
    record : Record
        The column, without its `mean`.
    cells : boolean ndarray
        Marks those cells in it.
    transform : LogTransform or None
    mean : ColumnMean or None
    """

    def __init__(
        self,
        record: Record,
        cells: np.ndarray,
        transform: LogTransform | None,
        mean: ColumnMean | None,
    ) -> None:
        self._transform = transform
        self._mean_transform = None if mean is None else mean.transform
        self._offset = np.zeros(1) if mean is None else mean.offset.reshape(cells.shape)[cells]
        self._floor = -np.inf if record.floor is None else record.floor[cells]
        self._ceiling = np.inf if record.ceiling is None else record.ceiling[cells]

    def fill(self, marginals: TruncatedNormal, scores: np.ndarray | None, request: Request) -> Fill:
        """Return what a request asks for. `scores` are standardised joint Gaussian draws."""

        def at(score: np.ndarray | float) -> np.ndarray:
            residuals = np.clip(
                self._untransformed(marginals.at(score)), self._floor, self._ceiling
            )
            return shifted(residuals, self._mean_transform, self._offset)

        at_nodes = at(_NODES[:, None])
        mean = np.average(at_nodes, axis=0, weights=_WEIGHTS)
        fill = Fill(mean, quantiles=tuple(map(at, ndtri(request.levels))))
        if request.std:
            variance = np.average((at_nodes - mean) ** 2, axis=0, weights=_WEIGHTS)
            fill = replace(fill, std=np.sqrt(variance))
        return fill if scores is None else replace(fill, draws=tuple(at(scores)))

    def _untransformed(self, values: np.ndarray) -> np.ndarray:
        return values if self._transform is None else self._transform.inverse(values)
