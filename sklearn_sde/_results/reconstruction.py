"""`reconstruct` and the `Reconstruction` that it returns."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.base import clone

from .._dask import LazyFilling
from .._estimators.base import fitted
from .._estimators.imputer import GaussianFieldImputer
from .._estimators.parameters import quantile_levels
from .._filling.filling import Filling
from .._io.containers.adapter import Content
from .._io.rows.insertion import warn_if_rows_stay_absent
from .._utils import validation as check
from .._utils.runtime import progress
from .decomposition import Decomposition
from .estimate import Estimate, summarise_draws
from .gaps import table_of_gaps
from .source import Arguments, Source

if TYPE_CHECKING:
    from .._display.fill import FillDisplay


def reconstruct(
    data: Any,
    *,
    insert: bool | None = None,
    times: Any = None,
    errors: Any = None,
    **imputer_params: Any,
) -> Reconstruction:
    """Fit a model to data with gaps, and return the joint distribution of the missing values.

    Use it for anything that is computed from several values, such as a total. The errors of
    neighbouring fills are correlated, so adding up their standard deviations misleads.

    Read more in the :ref:`user guide <totals>`.

    Parameters
    ----------
    data : array-like, data frame, series, DataArray, Dataset or Dask array
        As in :func:`fill_gaps`.
    insert : bool or None, default=None
        Whether to add rows for the absent timestamps, as in :func:`fill_gaps`.
    times : array-like of shape (n_rows,), default=None
        As in :meth:`GaussianFieldImputer.fit`.
    errors : array-like, default=None
        The standard error of each value. For a Dataset it may be a mapping by variable.
    **imputer_params
        Passed to :class:`GaussianFieldImputer`.

    Returns
    -------
    result : Reconstruction
        Gives the fill, draws, estimates of any statistic, and components.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from sklearn_sde import reconstruct
    >>> hours = pd.date_range("2024-01-01", periods=240, freq="h")
    >>> noise = np.random.default_rng(0).normal(0, 0.2, 240)
    >>> load = pd.Series(5 + np.sin(2 * np.pi * np.arange(240) / 24) + noise, hours)
    >>> result = reconstruct(load.drop(hours[100:112]))
    >>> daily = result.estimate(lambda s: s.resample("D").sum())
    >>> daily.value.round().tolist()[3:6], daily.std.round().tolist()[3:6]
    ([121.0, 120.0, 120.0], [0.0, 1.0, 0.0])
    """
    _check_keywords(imputer_params)
    if imputer_params.get("estimator") is not None:
        # Nested parameters must not be set on the caller's estimator.
        imputer_params["estimator"] = clone(imputer_params["estimator"], safe=False)
    imputer = GaussianFieldImputer().set_params(**imputer_params)
    expected = "False here, since the result keeps the columns; use GaussianFieldImputer"
    check.require(not imputer.add_indicator, "add_indicator", True, expected)
    return Reconstruction(Arguments.copied(imputer, data, errors, times, insert))


class UnexpectedKeyword(TypeError, ValueError):
    """An unknown parameter: a TypeError to Python, and a ValueError to scikit-learn."""


def _check_keywords(imputer_params: dict[str, Any]) -> None:
    """Reject unknown keywords in Python's words, by which polars finds out what it may pass."""
    known = list(GaussianFieldImputer().get_params(deep=False))
    for keyword in imputer_params:
        if keyword.partition("__")[0] not in known:
            raise UnexpectedKeyword(
                f"Got an unexpected keyword argument {keyword!r}. The parameters of "
                f"GaussianFieldImputer are {known}."
            )


def reconstruct_with_fitted(
    imputer: GaussianFieldImputer, X: Any, errors: Any, times: Any, insert: bool | None
) -> Reconstruction:
    """Implement `GaussianFieldImputer.reconstruct`."""
    fitted(imputer)  # raises unless it is
    result = Reconstruction(Arguments.copied(imputer, X, errors, times, insert))
    result.imputer = imputer
    return result


class Reconstruction:
    """The joint distribution of the missing values of a record.

    Make one with :func:`reconstruct` or :meth:`GaussianFieldImputer.reconstruct`. It holds a copy
    of the data, and computes each part when that is first asked for. Results come in the kind of
    container that the data came in. For Dask data, only `filled`, `std` and `is_filled` are
    available, and they are lazy.

    Parameters
    ----------
    arguments : object
        Supplied by those two functions. Do not construct this class yourself.
    """

    def __init__(self, arguments: Arguments) -> None:
        self._arguments = arguments
        self._source = Source(arguments)

    @cached_property
    def imputer(self) -> Any:
        """The fitted :class:`GaussianFieldImputer`; for a Dataset, a dict of them by variable."""
        imputers = {name: one.fitted_imputer() for name, one in self._source.variables.items()}
        return imputers[None] if self._source.layout is None else imputers

    @cached_property
    def filled(self) -> Any:
        """The data with each gap filled by its mean, as from :func:`fill_gaps`."""
        return self._source.map(lambda filling: filling.filled(), Content.DATA)

    @cached_property
    def std(self) -> Any:
        """The standard deviation of each filled value, and 0 for each observed one.

        It has the rows and the labels of `filled`, but only the columns that hold values.
        """
        return self._source.map(lambda filling: filling.std(), Content.DIFFERENCES)

    @cached_property
    def is_filled(self) -> Any:
        """True for each value that was filled or replaced. It is laid out like `std`."""

        def mask(filling: Filling | LazyFilling) -> Any:
            filled = filling.filled()
            return ~np.isnan(filled) & (filled != filling.parsed.original(filling.insertion))

        return self._source.map(mask, Content.MASK)

    def quantiles(self, q: ArrayLike) -> list[Any]:
        """Return quantiles of each missing value, which reflect skewness, heavy tails and bounds.

        Parameters
        ----------
        q : array-like of float
            The probabilities, each above 0 and below 1.

        Returns
        -------
        quantiles : list
            One container for each probability, laid out like `std`. It holds the observed value
            where there is one.
        """
        levels = quantile_levels(q)
        fillings = self._source.in_memory("quantiles")
        by_level = zip(*(filling.quantiles(levels) for filling in fillings.values()), strict=True)
        return [
            self._source.assemble(dict(zip(fillings, arrays, strict=True)), Content.VALUES)
            for arrays in by_level
        ]

    def sample(self, n: int, random_state: check.Seed = None) -> list[Any]:
        """Draw complete records, each as likely as the others to be the true one.

        Parameters
        ----------
        n : int
            The number of independent draws.
        random_state : int, RandomState, Generator or None, default=None
            Seeds the draws.

        Returns
        -------
        draws : list
            The records, each laid out like `filled`.
        """
        check.check_count("n", n, 1)
        fillings = self._joint_fillings("sample")
        check.check_result("n", n, sum(filling.n_cells for filling in fillings.values()))
        return list(self._draws(fillings, n, check.draw_seed(random_state), antithetic=False))

    def estimate(
        self,
        statistic: Callable[[Any], Any],
        *,
        n_samples: int = 200,
        level: float = 0.95,
        random_state: check.Seed = 0,
    ) -> Estimate:
        """Estimate anything that could be computed from the complete record, with its uncertainty.

        The statistic is applied to one draw after the other. The draws come in pairs, of which one
        lies as far above the fill as the other lies below it. So the estimate of a sum is exactly
        the sum of `filled`, unless the model has a log transform or a bound.

        The statistic gets only the rows that `filled` has. If timestamps are absent from a long
        table or a column of times, pass ``insert=True`` to :func:`reconstruct`.

        Parameters
        ----------
        statistic : callable
            Takes a complete record, laid out like `filled`. Returns a number, an array, a series,
            a data frame or xarray data, with the same labels every time. Columns that are not
            numeric pass through.
        n_samples : int, default=200
            The number of draws, which is rounded up to an even one. With 200, ``std`` is accurate
            to about 7%.
        level : float, default=0.95
            The probability that the interval holds the true result.
        random_state : int, RandomState, Generator or None, default=0
            Seeds the draws.

        Returns
        -------
        estimate : Estimate
            The mean of the results, their standard deviation and their interval.
        """
        expected = "a function of a complete record, such as lambda s: s.sum()"
        check.require(callable(statistic), "statistic", statistic, expected)
        check.check_count("n_samples", n_samples, 2)
        _check_level(level)
        fillings = self._joint_fillings("estimate")
        for filling in fillings.values():
            warn_if_rows_stay_absent(filling.parsed.source, filling.parsed.series)
        n_draws = n_samples + n_samples % 2
        draws = self._draws(fillings, n_draws, check.draw_seed(random_state), antithetic=True)
        with progress(self._arguments.imputer.verbose, "draw", n_draws, "Estimating") as advance:
            return summarise_draws(statistic, draws, n_draws, level, advance)

    def decompose(self, *, level: float = 0.95) -> dict[str, Estimate]:
        """Split each series into a trend, the effect of covariates, cycles and a residual.

        The values of the parts add up to `filled`. Under a log transform, the parts multiply. Each
        is then given as the change from the parts before it to those together with it.

        Parameters
        ----------
        level : float, default=0.95
            The probability that an interval holds the true part.

        Returns
        -------
        parts : dict of Estimate
            Each is laid out like `std`. The keys are, in this order:

            - ``"trend"``: the level, the slope, steps, and all changes that are slower than twice
              the longest cycle, or than a tenth of the record if there is no cycle;
            - ``"covariates"``, if there are any: their effect, about its mean;
            - one for each cycle with its harmonics, shortest first, such as ``"cycle 37"`` for 37
              rows or ``"cycle 24 h"``;
            - ``"residual"``: all faster changes, the noise and any outliers.
        """
        _check_level(level)
        decomposition, z = self._decomposition, ndtri((1 + level) / 2)
        parts = {}
        for key in decomposition.keys:
            values, stds = decomposition.in_rows(key)
            lower = {name: values[name] - z * stds[name] for name in values}
            upper = {name: values[name] + z * stds[name] for name in values}
            # The trend holds the level, to which the other parts are added.
            content = Content.VALUES if key == "trend" else Content.DIFFERENCES
            parts[key] = Estimate(
                self._source.assemble(values, content),
                self._source.assemble(stds, Content.DIFFERENCES),
                self._source.assemble(lower, content),
                self._source.assemble(upper, content),
            )
        return parts

    def gaps(self) -> dict[str, np.ndarray]:
        """List the gaps of a series, a table or a panel.

        Returns
        -------
        gaps : dict of ndarray
            One entry for each gap, ready for ``pandas.DataFrame(gaps)``.

            - the ``by`` columns of a panel
            - ``column``: the label or position of the column
            - ``start``, ``end``: the first and the last missing time, or position
            - ``length``: the number of missing rows, absent ones included
            - ``max_std``: the largest standard deviation in the gap
            - ``filled``: False if it was left open, as by ``max_gap``
        """
        fillings = self._source.in_memory("gaps")
        _check_are_series(fillings, "gaps", "Use is_filled, which marks the filled cells.")
        return table_of_gaps(fillings)

    def plot(self, *, column: int | str = 0, series: Hashable = None, **kwargs: Any) -> FillDisplay:
        """Plot the fill of one series or map, with its 95% interval.

        Parameters
        ----------
        column : int or str, default=0
            The column of a table, or the variable of a Dataset.
        series : label or tuple of labels, default=None
            Which series of a panel to show. None takes the first.
        **kwargs
            Passed to :meth:`FillDisplay.plot`, such as ``ax``.

        Returns
        -------
        display : FillDisplay
            The plot.
        """
        from .._display.fill import FillDisplay

        name, column = self._variable_and_column(column)
        filling = self._source.in_memory("plot")[name]
        return FillDisplay._from_filling(filling, column, series).plot(**kwargs)

    def __repr__(self) -> str:
        inputs = [variable.parsed for variable in self._source.variables.values()]
        what = f"shape {inputs[0].values.shape}" if len(inputs) == 1 else f"{len(inputs)} variables"
        return f"<Reconstruction of {type(self._arguments.data).__name__} with {what}>"

    def __getstate__(self) -> dict[str, Any]:
        """Keep the data and the models, from which all else follows."""
        models = {name: variable.model for name, variable in self._source.variables.items()}
        return {"arguments": self._arguments, "models": models}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._arguments = state["arguments"]
        with warnings.catch_warnings(action="ignore"):  # they were given when it was made
            self._source = Source(self._arguments, state["models"])

    @cached_property
    def _decomposition(self) -> Decomposition:
        fillings = self._joint_fillings("decompose")
        _check_are_series(fillings, "decompose", "Pass one series of it, such as an area's mean.")
        return Decomposition(fillings)

    def _variable_and_column(self, column: int | str) -> tuple[Hashable, int | str]:
        """Resolve the argument `column`, which in a Dataset selects a variable."""
        if self._source.layout is None:
            return None, column
        names = list(self._source.variables)
        if column in names:
            return column, 0
        is_position = check.is_integer(column) and -len(names) <= int(column) < len(names)
        check.require(is_position, "column", column, f"one of the variables {names}")
        return names[int(column)], 0

    def _joint_fillings(self, method: str) -> dict[Hashable, Filling]:
        """Return each variable's filling, or raise if the gaps have no joint distribution."""
        fillings = self._source.in_memory(method)
        if any(filling.job.request.causal for filling in fillings.values()):
            raise ValueError(
                f"{method} needs the joint distribution of all gaps, but with causal=True each is "
                "filled from its own past alone. Set causal=False, or use std and quantiles."
            )
        return fillings

    def _draws(
        self, fillings: dict[Hashable, Filling], n: int, seed: int, antithetic: bool
    ) -> Iterator[Any]:
        """Yield complete records in the user's container. Variables are drawn independently."""
        streams = [
            filling.draws(n, (seed, i), antithetic) for i, filling in enumerate(fillings.values())
        ]
        for arrays in zip(*streams, strict=True):
            yield self._source.assemble(dict(zip(fillings, arrays, strict=True)), Content.DATA)


def _check_level(level: float) -> None:
    is_probability = check.is_number(level) and 0 < level < 1
    check.require(is_probability, "level", level, "a probability above 0 and below 1, such as 0.95")


def _check_are_series(fillings: dict[Hashable, Filling], method: str, remedy: str) -> None:
    """Raise if the named method is called on a field, or on records along axis 0."""
    for filling in fillings.values():
        if filling.holds_records:
            raise ValueError(
                f"{method} does not take layout='rows'. Pass the series as a long table, or as the "
                "columns of a wide one."
            )
        model = filling.job.model.table.groups[0].columns[0].spectrum
        if model.grid.ndim > 1 or filling.parsed.is_map or not model.geometry.has_time:
            raise ValueError(
                f"{method} is for series, tables and panels, but the data are a field of shape "
                f"{filling.parsed.values.shape}. {remedy}"
            )
