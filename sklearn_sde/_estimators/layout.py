"""Decide whether an imputer treats its input as a table of series or as a field.

The imputer splits an array into *columns*, and fits one spectrum to each. A column is a series
if it varies only in time, and a field (a *grid*) if it has spatial axes as well. The axes that
enumerate the columns are the *channel axes*, and are counted from the end. For example:

==============================  ============  =======  ==============================
Input                           Channel axes  Is grid  Columns
==============================  ============  =======  ==============================
(time,)                         ()            False    one series
(time, sensor)                  (-1,)         False    a series for each sensor
(time, marker, coordinate)      (-2, -1)      False    a series for each pair
(time, y, x)                    ()            True     one field
(time, y, x, variable)          (-1,)         True     a field for each variable
==============================  ============  =======  ==============================
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._gp.spectrum import SpectrumModel
from .._io.reading import ParsedInput
from .._multivariate.channels import bands_inform_each_other, channel_axes, looks_like_batch
from .._utils import validation as check
from .._utils.runtime import warn
from .spectral_density import SpectralDensityEstimator

if TYPE_CHECKING:
    from .imputer import GaussianFieldImputer


class ColumnLayout(NamedTuple):
    """How an array is split into columns, each of which gets a spectrum.

    Attributes
    ----------
    channels : tuple of int
        The axes that enumerate the columns, as negative numbers. With none, the whole array is
        a single column.
    is_grid : bool
        Whether each column goes to the estimator as a field, and is modelled alone. Otherwise
        the columns are series, which may be modelled jointly.
    """

    channels: tuple[int, ...]
    is_grid: bool


SINGLE_SERIES = ColumnLayout(channels=(), is_grid=False)
TABLE_OF_SERIES = ColumnLayout(channels=(-1,), is_grid=False)
SINGLE_FIELD = ColumnLayout(channels=(), is_grid=True)


def may_read_maps(imputer: GaussianFieldImputer, is_frozen: bool, holds_records: bool) -> bool:
    """Tell whether labelled spatial dimensions, such as latitude and longitude, may form a map.

    This is decided from the parameters alone, before the data are parsed. If it is False, the
    parser does not look for spatial dimensions.

    Parameters
    ----------
    imputer : GaussianFieldImputer
        Its parameters must have been validated.
    is_frozen : bool
        Whether its estimator is a `FrozenEstimator`.
    holds_records : bool
        Whether its estimator has ``layout="rows"``.
    """
    if imputer.strategy in ("univariate", "multivariate", "batch"):
        # These strategies ask for a table.
        return False
    if imputer.causal or imputer.kinds or imputer.covariates is not None:
        # These options exist only for series.
        return False
    # A frozen spectrum and layout="rows" each fix the meaning of the axes already.
    return not (is_frozen or holds_records)


def choose_layout(
    parsed: ParsedInput,
    values: np.ndarray,
    strategy: str,
    estimator: SpectralDensityEstimator,
    frozen: SpectrumModel | None,
) -> ColumnLayout:
    """Decide how to split the input into columns.

    Parameters
    ----------
    parsed : ParsedInput
        The input, whose dimension names may mark it as a map or a raster with bands.
    values : ndarray
        Its values, or a sample of them with the same axes.
    strategy : {"auto", "univariate", "multivariate", "grid", "batch"}
        The imputer's parameter.
    estimator : SpectralDensityEstimator
        The imputer's estimator.
    frozen : SpectrumModel or None
        The spectrum of that estimator, if it is frozen.
    """
    holds_records = estimator.layout == "rows"
    if strategy == "batch":
        expected = "'grid' on the estimator with strategy='batch'"
        check.require(not holds_records, "layout", estimator.layout, expected)
    is_frozen_field = frozen is not None and frozen.grid.ndim > 1
    is_field = values.ndim > 2 or parsed.is_map or is_frozen_field
    if is_field or holds_records:
        expected = "'grid' or 'auto' for a field, or with layout='rows'"
        check.require(strategy in ("auto", "grid"), "strategy", strategy, expected)

    if strategy == "grid":
        # The user asked for one field.
        return SINGLE_FIELD
    if holds_records:
        # The rows are independent records of one spectrum, which the estimator takes together.
        return SINGLE_FIELD
    if not is_field:
        # One or two axes, and no sign of space: axis 0 is time.
        return TABLE_OF_SERIES if values.ndim == 2 else SINGLE_SERIES
    if frozen is not None:
        # A frozen spectrum applies only to the axes to which it was fitted, so none is split off.
        return SINGLE_FIELD
    if parsed.is_map or parsed.bands or _describes_field_axes(estimator):
        # The dimension names or the parameters say that this is a field. A raster's bands are
        # separate fields, unless they can help to fill each other's holes.
        separate = tuple(axis for axis in parsed.bands if not bands_inform_each_other(values, axis))
        return ColumnLayout(separate, is_grid=True)
    # Three or more axes of unknown meaning: only the values can tell.
    if looks_like_batch(values):
        warn(
            f"Along axis 0 of X, with shape {values.shape}, neighbours are not alike, but that "
            'axis is taken for time. If it lists samples, pass strategy="batch", with time=2 if '
            'time is the last axis. Otherwise pass strategy="grid".'
        )
    return _layout_from_values(values)


def _describes_field_axes(estimator: SpectralDensityEstimator) -> bool:
    """Tell whether `spacing` or `periodic` is given per axis, or all axes are periodic."""
    has_spacing_per_axis = estimator.spacing is not None and np.ndim(estimator.spacing) > 0
    return has_spacing_per_axis or np.ndim(estimator.periodic) > 0 or bool(estimator.periodic)


def _layout_from_values(values: np.ndarray) -> ColumnLayout:
    """Split an array along the axes on which adjacent entries do not resemble each other."""
    channels = channel_axes(values)
    if not channels:
        return SINGLE_FIELD
    n_axes_after_time = sum(length > 1 for length in values.shape[1:])
    has_spatial_axis = len(channels) < n_axes_after_time
    return ColumnLayout(channels, is_grid=has_spatial_axis)
