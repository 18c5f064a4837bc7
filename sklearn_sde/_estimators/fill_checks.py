"""Errors and warnings about the data that an imputer is given, and about its fit to them."""

from collections.abc import Iterable, Mapping, Sequence
from math import prod

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._data.record import Record
from .._impute.pipeline import Imputation
from .._impute.table import TableModel
from .._io.reading import ParsedInput
from .._multivariate.channels import column_indexers
from .._spectrum.learn import warn_about_fit
from .._utils.runtime import warn


def describe_column(parsed: ParsedInput, channels: tuple[int, ...], position: int) -> str:
    """Return how a message names a column, or the whole input if it has no channel axes."""
    if not channels:
        name = parsed.source.name
        return parsed.source.input_name if name is None else f"Variable {name!r}"
    if len(parsed.row_shape) > 1:
        return f"Channel {position}"
    return f"Column {parsed.labels[position]!r}"


def check_causal_input(parsed: ParsedInput, column_shape: tuple[int, ...]) -> None:
    """Raise unless each column is a series in memory, as ``causal=True`` requires."""
    is_field = prod(column_shape[1:]) > 1
    if parsed.is_lazy or is_field:
        raise ValueError(
            "causal=True needs series in memory: the solver of a field or of Dask blocks takes "
            "all their rows at once. Pass a table with a column for each place, and "
            "strategy='auto', or set causal=False."
        )


def check_positive(records: Sequence[Record], covariates: tuple[int, ...]) -> None:
    """Raise unless all values are positive, as ``power="log"`` requires.

    The columns at the positions `covariates` are exempt, since they are not transformed.
    """
    for record in records:
        values = np.delete(record.values, covariates, -1)
        if np.any(values <= 0):
            raise ValueError(
                f"power='log' needs positive values, but X holds {np.nanmin(values)}. "
                "Set power='auto', which shifts the values first."
            )


def check_learned_logarithms(parsed: ParsedInput, model: Imputation) -> None:
    """Raise unless the columns for which the fit chose the plain logarithm are still positive."""
    indices = column_indexers(parsed.values.shape, model.table.channels)
    for i, column in enumerate(model.table.columns):
        is_plain = column is not None and column.transform is not None and column.transform.is_plain
        if is_plain and np.any(parsed.values[indices[i]] <= 0):
            raise ValueError(
                f"{describe_column(parsed, model.table.channels, i)} holds "
                f"{np.nanmin(parsed.values[indices[i]])}, but the fit models its logarithm. Give "
                "its detection limit with censored=, or fit with power=None."
            )


def check_censored_columns(
    parsed: ParsedInput,
    records: Sequence[Record],
    channels: tuple[int, ...],
    kinds: Mapping[int, str],
) -> None:
    """Raise if a column is censored throughout, or if it holds angles or a meter's counts."""
    if all(record.censoring is None for record in records):
        return
    for i, index in enumerate(column_indexers(records[0].values.shape, channels)):
        n_censored = sum(int(record[index].is_censored.sum()) for record in records)
        name = describe_column(parsed, channels, i)
        if n_censored and i in kinds:
            raise ValueError(
                f"{name} has censored values, but kinds declares it {kinds[i]!r}, which has no "
                "limits. Leave it out of censored, or make those values NaN."
            )
        if n_censored and n_censored == sum(record[index].n_observed for record in records):
            raise ValueError(
                f"All {n_censored} values of {name} are censored, so nothing shows how far beyond "
                "their limit they lie. Leave it out, or check the limits in censored=."
            )


def warn_about_spectra(model: Imputation, column_names: Sequence[str]) -> None:
    """Warn of each regression or spectrum that did not converge or had too few observations.

    That covers the series with a separate model, and the model of all other series.
    """
    for position, name in enumerate(column_names):
        if model.means and not model.means.converged(position):
            warn(
                f"The effects of the covariates on {name} did not settle, so its fill may not be "
                "the best. Pass fewer covariates, or more rows.",
                ConvergenceWarning,
            )
    tables = [*model.panel.separate_models.items(), ((), model.table)]
    for key, table in tables:
        for name, column in zip(column_names, table.columns, strict=False):
            if column is None:
                continue
            subject = f"{name} of series {key}" if key else name
            warn_about_fit(column.spectrum, subject, nested=True)
            if column.climatology:
                warn_about_fit(column.climatology.anomalies, f"{subject}'s anomalies", nested=True)


def warn_of_empty_columns(parsed: ParsedInput, table: TableModel, positions: Iterable[int]) -> None:
    """Warn of each column at these positions that has no model, since it was empty in the fit."""
    for position in positions:
        if table.columns[position] is None:
            name = describe_column(parsed, table.channels, position)
            warn(
                f"{name} had no observed values in fit, so its gaps stay NaN. Drop it, or fit on "
                "data in which it has values."
            )


def warn_of_unfillable_targets(
    parsed: ParsedInput, table: TableModel, targets: Sequence[np.ndarray]
) -> None:
    """Warn of each column that has no model, if any of the masks `targets` asks for its cells."""
    if all(column is not None for column in table.columns):
        return
    indices = column_indexers(targets[0].shape, table.channels)
    requested = [
        position
        for position, index in enumerate(indices)
        if any(mask[index].any() for mask in targets)
    ]
    warn_of_empty_columns(parsed, table, requested)


def warn_of_other_time_zone(parsed: ParsedInput) -> None:
    """Warn if the input has no timestamps, or has UTC offsets that the training data lacked.

    This matters for a model whose mean depends on the local time.
    """
    schema = parsed.source.options.schema
    if parsed.source.time is None or (schema and not set(parsed.offsets) <= set(schema.offsets)):
        warn(
            "The fit found a cycle on the local clock, but X has no timestamps in that time zone, "
            "so the fill may miss that cycle. Pass its timestamps, converted as with tz_convert."
        )
