"""A fitted model with all the settings of one fill."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._data.gaps import nearest_observed
from .._data.record import Record
from .._impute.fill import Fill, Index, Request
from .._impute.pipeline import Imputation, Policy
from .._preprocessing.codes import predictable_codes, round_to_codes
from .._spectrum.learn import warn_if_solver_failed


@dataclass(frozen=True)
class FillJob:
    """A fitted model with all the settings of one fill.

    It holds no input data, so it is cheap to send to the workers that fill Dask blocks.

    Attributes
    ----------
    model : Imputation
        The fitted model.
    request : Request
        What to compute at the target cells.
    policy : Policy
        How to treat outliers, and which learned bounds apply.
    bounds : list of two ndarrays
        The user's lower and upper bound, which broadcast to a record. NaN stands for "auto".
    codes : sequence of index tuples
        The columns that hold integer codes.
    fills_with_draw : bool
        Whether the first draw takes the place of the posterior mean.
    """

    model: Imputation
    request: Request
    policy: Policy
    bounds: list[np.ndarray]
    codes: Sequence[Index] = ()
    fills_with_draw: bool = False

    def run(self, records: Sequence[Record], targets: Sequence[np.ndarray]) -> list[Fill]:
        """Fill the cells that `targets` mark, and return one `Fill` for each record."""
        # The filled cells include the outliers, if those are replaced.
        fills, filled_masks = self.model.fill(records, targets, self.request, self.policy)
        warn_if_solver_failed(all(fill.converged for fill in fills), nested=True)
        if self.fills_with_draw:
            fills = [replace(fill, values=fill.draws[0], draws=()) for fill in fills]
        if self.codes:
            self._fill_codes(records, filled_masks, fills)

        # Clip to the user's bounds. A NaN bound compares as False, and so has no effect.
        low, high = self.bounds
        for fill, is_filled in zip(fills, filled_masks, strict=True):
            for estimate in fill.estimates:
                np.copyto(estimate, low, where=is_filled & (estimate < low))
                np.copyto(estimate, high, where=is_filled & (estimate > high))
        return fills

    def _fill_codes(
        self, records: Sequence[Record], filled_masks: Sequence[np.ndarray], fills: list[Fill]
    ) -> None:
        """Overwrite the fills of code columns, in place, with valid codes.

        A valid one is within the bounds, and no outlier.
        """
        low, high = self.bounds
        causal = self.request.causal
        outlier_masks = self.model.find_outliers(records, causal)
        valid_records = []
        for record, is_outlier in zip(records, outlier_masks, strict=True):
            is_invalid = (record.values < low) | (record.values > high)
            if self.policy.outliers is not None:
                is_invalid = is_invalid | is_outlier
            valid_records.append(record.without(is_invalid))

        # Columns without gaps need no test, which takes another fill.
        codes = [index for index in self.codes if any(mask[index].any() for mask in filled_masks)]
        predictable = predictable_codes(self._trial_fill, valid_records, codes, causal)
        for valid, is_filled, fill in zip(valid_records, filled_masks, fills, strict=True):
            for index in codes:
                for array in fill.values, *fill.draws:
                    if index in predictable:
                        code = round_to_codes(array[index], valid.values[index])
                    else:
                        code = nearest_observed(valid.values[index], causal, valid.time_index)
                    np.copyto(array[index], code, where=is_filled[index] & ~np.isnan(code))

    def _trial_fill(
        self, records: Sequence[Record], targets: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """Return only the filled values of each record."""
        request = Request(causal=self.request.causal)
        fills, _ = self.model.fill(records, targets, request, self.policy)
        return [fill.values for fill in fills]
