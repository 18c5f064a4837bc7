"""The transformer that fills gaps."""

from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import OneToOneFeatureMixin, TransformerMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags

from .._impute.pipeline import Imputation
from .._impute.report import bounds_in_force, fit_report
from .._impute.table import coherency
from .._io.adapter import Schema
from .._io.calendar import step_size
from .._io.context import Context, check_follows
from .._io.data_warnings import warn_of_blind_spots
from .._io.reading import Reading, adapt
from .._multivariate.channels import part_indices
from .._utils import validation as check
from .._utils.runtime import warn
from . import parameters
from .base import Fitted, GappyEstimator, fitted, read_new
from .fill_workflow import Filler
from .spectral_density import SpectralDensityEstimator, as_estimator


class GaussianFieldImputer(OneToOneFeatureMixin, TransformerMixin, GappyEstimator):
    """Fill the gaps of time series and gridded fields, with error bars.

    Each gap gets its conditional mean, given all observed values before and after it,
    under a stationary Gaussian model whose spectrum is learned in :meth:`fit`. Cycles
    are found without being told their period, and times may be uneven. Observed values
    are not changed, unless ``outliers="replace"``.

    Read more in the :ref:`user guide <filling>`.

    Parameters
    ----------
    estimator : SpectralDensityEstimator, FrozenEstimator or None, default=None
        Cloned and fitted for each column, or once for a grid. A fitted one in a
        :class:`~sklearn.frozen.FrozenEstimator` is used as it is. None stands for
        ``SpectralDensityEstimator()``, whose parameters can be set all the same, as in
        ``set_params(estimator__sigma=1)``.
    strategy : {"auto", "univariate", "multivariate", "grid"}, default="auto"
        ``"univariate"`` treats each column alone. With ``"multivariate"`` the columns
        inform each other, also at a lag. ``"grid"`` passes X whole to the estimator.
        ``"auto"`` is ``"grid"`` from three axes on and for ``layout="rows"``, but takes
        an axis whose neighbours are not alike for columns. It joins those columns that
        are significantly coherent, many like ones through the factors that they share.
    time : label, "auto" or None, default="auto"
        The column, index level or dimension that holds time. ``"auto"`` takes a time
        index, or else the only column of dates or of ISO 8601 text. None reads only a
        time index.
    by : label, list of labels, "auto" or None, default="auto"
        The columns or index levels that tell the series of a long table apart. Where
        stamps repeat, ``"auto"`` takes the levels and non-numeric columns that make them
        unique. None reads one series.
    covariates : list of labels or positions, default=None
        Columns of numbers, flags or categories that explain the others, also by bent,
        delayed and joint effects. Their own gaps are filled first, and widen the others'
        error bars. :meth:`transform` drops those that hold text. See :ref:`covariates`.
    missing_values : float, str, None or a list of these, default=np.nan
        Markers of missing values. NaN, None, ``pd.NA`` and masked cells are always
        missing.
    max_gap : int, str, timedelta or None, default=None
        A gap of more samples, or of a longer time span, is left unfilled as a whole. At
        uneven times, samples are rows, and a gap lasts from one value to the next, less a
        typical step.
    extrapolate : bool, default=True
        Whether to fill before the first observed value and after the last.
    fill_unobserved : bool, default=True
        Whether to fill places that are never observed, such as land in an ocean field.
    outliers : {"ignore", "replace"} or None, default="ignore"
        Spikes inform neither the model nor a fill. With ``"ignore"`` they come back as
        they were, and with ``"replace"`` they are filled too. None trusts every value.
    min_value : "auto", float, mapping or array-like of shape (n_features,), default="auto"
        Lower bound of fills, draws and quantiles. ``"auto"`` takes a floor that the data
        show, unless new data cross it. A mapping or a Series is matched by label.
    max_value : "auto", float, mapping or array-like of shape (n_features,), default="auto"
        The upper bound, likewise.
    kinds : {"degrees", "radians", "cumulative"}, mapping or None, default=None
        Angles, or the readings of a meter that only falls when it is reset. A mapping
        gives the kinds of some columns.
    power : {"auto", "log"} or None, default="auto"
        ``"log"`` models the logarithm of the values, which must be positive.
        ``"auto"`` gives a column or a grid a shifted logarithm where that raises its
        likelihood; it takes any values. None never warps.
    sample_posterior : bool, default=False
        Whether to fill with a posterior draw, for multiple imputation.
    causal : bool, default=False
        Whether each fill uses only its own row and earlier ones, as a forecaster must.
    context : bool, default=True
        Whether stamped rows that all follow the training data continue it. The imputer
        then keeps the last rows of that data.
    add_indicator : bool, default=False
        Whether :meth:`transform` appends a 0/1 column for each column that had
        missing values in :meth:`fit`.
    n_jobs : int or None, default=None
        Number of joblib workers over which columns and records are spread. Results do
        not depend on it.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the draws, and the default estimator.
    verbose : int, default=0
        If positive, show a progress bar.

    Attributes
    ----------
    estimators_ : list of SpectralDensityEstimator
        One for each column, None for an empty one; or a single one for a grid. It
        describes the warped values if there is a warp, and for a panel the pool of the
        standardised series. Each channel of a field has its own. Columns that share
        factors get quick, smoothed spectra, and a large field, or a stack of maps whose
        places differ, gets that of a part of its rows.
    strategy_ : str
        ``"univariate"``, ``"multivariate"`` or ``"grid"``.
    groups_ : list of list of int
        Positions in `estimators_` that are modelled together.
    warp_origins_ : ndarray with one entry for each estimator
        The model is for ``log|x - origin|``. NaN where there is no warp.
    min_value_, max_value_ : ndarray with one entry for each estimator
        The bounds in force, given or learned; -inf and inf where there is none.
    fit_report_ : dict of list
        What the fit chose, with one entry for each estimator; ``pandas.DataFrame`` makes a
        table of it. :ref:`The reference <report>` explains the keys.
    n_features_in_ : int
        Length of axis 1 of the training data; 1 for one-dimensional input.
    feature_names_in_ : ndarray of str
        Column names, if the training data had any.

    See Also
    --------
    fill_gaps : The same in one call, which returns the container it was given.
    sklearn_sde.model_selection.cross_validate_gaps : Measures the error on your data.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_sde import GaussianFieldImputer
    >>> truth = np.sin(np.arange(200) / 5)
    >>> y = truth + np.random.default_rng(0).normal(0, 0.1, 200)
    >>> y[80:120] = np.nan
    >>> filled = GaussianFieldImputer().fit_transform(y)
    >>> bool(np.abs(filled - truth)[80:120].max() < 0.2)
    True
    """

    def __init__(
        self,
        estimator: SpectralDensityEstimator | FrozenEstimator | None = None,
        *,
        strategy: str = "auto",
        time: Any = "auto",
        by: Any = "auto",
        covariates: Any = None,
        missing_values: Any = np.nan,
        max_gap: Any = None,
        extrapolate: bool = True,
        fill_unobserved: bool = True,
        outliers: str | None = "ignore",
        min_value: Any = "auto",
        max_value: Any = "auto",
        kinds: Any = None,
        power: str | None = "auto",
        sample_posterior: bool = False,
        causal: bool = False,
        context: bool = True,
        add_indicator: bool = False,
        n_jobs: int | None = None,
        random_state: check.Seed = 0,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.strategy = strategy
        self.time = time
        self.by = by
        self.covariates = covariates
        self.missing_values = missing_values
        self.max_gap = max_gap
        self.extrapolate = extrapolate
        self.fill_unobserved = fill_unobserved
        self.outliers = outliers
        self.min_value = min_value
        self.max_value = max_value
        self.kinds = kinds
        self.power = power
        self.sample_posterior = sample_posterior
        self.causal = causal
        self.context = context
        self.add_indicator = add_indicator
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def set_params(self, **params: Any) -> Self:
        """Set parameters; those of the default estimator make it explicit.

        Parameters
        ----------
        **params : dict
            Parameters of the imputer, and of its estimator as ``estimator__name``.

        Returns
        -------
        self : object
            The imputer.
        """
        nested = any(name.startswith("estimator__") for name in params)
        if nested and params.get("estimator", self.estimator) is None:
            seed = params.get("random_state", self.random_state)
            params["estimator"] = SpectralDensityEstimator(random_state=seed)
        return super().set_params(**params)

    def fit(
        self,
        X: ArrayLike,
        y: Any = None,
        errors: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
    ) -> Self:
        """Learn the spectra, the warps and the relations between columns.

        Parameters
        ----------
        X : array-like of any dimension
            A series, a table with one series in each column, or a field. Time is axis 0.
        y : None
            Ignored.
        errors : array-like, default=None
            Standard error of each value. It is matched with X by its labels, or else
            must broadcast to the shape of X.
        times : array-like of shape (n_rows,), default=None
            The time of each row, as numbers, dates or time spans, in place of any that X
            holds. They may be uneven, unordered and repeated.

        Returns
        -------
        self : object
            The fitted imputer.
        """
        filler = Filler(self)
        reading = self._read_training(X, errors, times, filler.options)
        self._check_indicator(reading)
        model = filler.fit(reading)
        grids = [record.values for record in reading.records]
        warn_of_blind_spots(reading.series, grids, filler.wanted(reading), inserted=False)
        self._publish(
            filler, model, reading.schema(), filler.remember(model, reading) if self.context else {}
        )
        self._publish_report(reading.labels)
        return self

    def transform(
        self, X: ArrayLike, errors: ArrayLike | None = None, *, times: ArrayLike | None = None
    ) -> np.ndarray:
        """Fill the gaps of X, without fitting again.

        Parameters
        ----------
        X : array-like
            Data shaped like the training data, but of any length along axis 0.
        errors : array-like, default=None
            As in :meth:`fit`.
        times : array-like of shape (n_rows,), default=None
            As in :meth:`fit`.

        Returns
        -------
        filled : ndarray
            The values of X with the gaps filled, without the time and `by` columns,
            and with the indicator columns if asked for.
        """
        filler, model, reading = prepare(self, X, errors, times)
        self._check_indicator(reading)
        filled = reading.restore(filler.fill(model, reading, std=False)[0])
        if not self.add_indicator:
            return filled
        return np.column_stack([filled, reading.missing()[:, list(self._fitted.schema.incomplete)]])

    def fit_transform(
        self,
        X: ArrayLike,
        y: Any = None,
        errors: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
    ) -> np.ndarray:
        """Fit, then fill the gaps of the same data.

        Parameters
        ----------
        X : array-like of any dimension
            As in :meth:`fit`.
        y : None
            Ignored.
        errors : array-like, default=None
            As in :meth:`fit`; used in both steps.
        times : array-like of shape (n_rows,), default=None
            As in :meth:`fit`.

        Returns
        -------
        filled : ndarray
            As from :meth:`transform`.
        """
        return self.fit(X, errors=errors, times=times).transform(X, errors=errors, times=times)

    def impute(
        self,
        X: ArrayLike,
        return_std: bool = False,
        errors: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Return the fill as an array in the shape of X, with error bars if asked.

        Parameters
        ----------
        X : array-like
            As in :meth:`transform`.
        return_std : bool, default=False
            Whether to return the standard deviation too.
        errors : array-like, default=None
            As in :meth:`fit`.
        times : array-like of shape (n_rows,), default=None
            As in :meth:`fit`.

        Returns
        -------
        filled : ndarray with the shape of X
            X with its gaps filled.
        std : ndarray with the shape of X
            Standard deviation of each missing measurement, with the noise and the
            uncertainty of the spectrum. It is 0 where X is observed, and NaN where a
            gap is left. Only if `return_std`.
        """
        filler, model, reading = prepare(self, X, errors, times)
        filled, *std = filler.fill(model, reading, return_std)
        result = reading.restore(filled)
        return (result, reading.restore(std[0], observed=0)) if return_std else result

    def quantiles(
        self,
        X: ArrayLike,
        q: ArrayLike,
        errors: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
    ) -> np.ndarray:
        """Return quantiles of each missing value.

        Unlike a band of `std`, they follow skew, heavy tails, floors and ceilings.

        Parameters
        ----------
        X : array-like
            As in :meth:`transform`.
        q : array-like of float
            The levels, each above 0 and below 1.
        errors : array-like, default=None
            As in :meth:`fit`. The bar of a missing cell widens its quantiles.
        times : array-like of shape (n_rows,), default=None
            As in :meth:`fit`.

        Returns
        -------
        quantiles : ndarray of shape (len(q),) + X.shape
            The observed value where there is one, and NaN where a gap is left.
        """
        levels = parameters.levels(q)
        filler, model, reading = prepare(self, X, errors, times)
        layers = filler.fill(model, reading, std=False, levels=levels)
        return np.stack([reading.restore(grids) for grids in layers[1:]])

    def find_outliers(self, X: ArrayLike, *, times: ArrayLike | None = None) -> np.ndarray:
        """Mark the spikes in X.

        Parameters
        ----------
        X : array-like
            As in :meth:`transform`.
        times : array-like of shape (n_rows,), default=None
            As in :meth:`fit`.

        Returns
        -------
        is_outlier : ndarray of bool with the shape of X
            True where a value is taken for a spike.
        """
        filler, model, reading = prepare(self, X, None, times)
        flags = [found * 1.0 for found in filler.find_outliers(model, reading)]
        return reading.restore(flags, observed=0) == 1

    def update(
        self, X: ArrayLike, errors: ArrayLike | None = None, *, times: ArrayLike | None = None
    ) -> Self:
        """Add rows to the context, without learning from them.

        Cost and size do not grow with the length of a stream.

        Parameters
        ----------
        X : array-like
            Stamped rows that all follow those seen so far, series by series.
        errors : array-like, default=None
            As in :meth:`fit`.
        times : array-like of shape (n_rows,), default=None
            As in :meth:`fit`.

        Returns
        -------
        self : object
            The imputer, whose next fills continue these rows.
        """
        filler, model, reading = prepare(self, X, errors, times)
        check.require(self.context, "context", self.context, "True for update to keep rows")
        check_follows(filler.context, reading)
        context, model = filler.remember(model, reading), filler.having_seen(model, reading)
        self._fitted = replace(self._fitted, model=model, context=context)
        self._publish_report(self.fit_report_["column"])
        return self

    def score(
        self,
        X: ArrayLike,
        y: Any = None,
        errors: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
    ) -> float:
        """Return the log likelihood of X under the fitted model, per observed value.

        Parameters
        ----------
        X : array-like
            As in :meth:`transform`.
        y : None
            Ignored.
        errors : array-like, default=None
            As in :meth:`fit`.
        times : array-like of shape (n_rows,), default=None
            As in :meth:`fit`.

        Returns
        -------
        score : float
            In nats; higher is better. Columns that were empty or constant in
            :meth:`fit` do not count, unless all were.
        """
        filler, model, reading = prepare(self, X, errors, times)
        return filler.score(model, reading)

    def coherency(self, a: Any, b: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the strength and the lag of the relation between two columns.

        Parameters
        ----------
        a, b : label or int
            The columns, by name or by their position in ``estimators_``.

        Returns
        -------
        frequencies : ndarray
            As ``frequencies_`` of the estimator of `a`.
        coherency : complex ndarray
            The cross-spectrum over the root of both total spectra, with the sign of
            :func:`scipy.signal.csd`: if `b` lags by ``t``, the phase is ``-2 pi f t``.
            A weak one is shrunk toward 0, and it is 0 for columns that share none of
            ``groups_``.
        """
        model, schema = fitted(self).model, fitted(self).schema
        labels = schema.axes[0].labels if schema.axes else getattr(self, "feature_names_in_", None)
        return coherency(model.table, a, b, labels, self.strategy)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """Return the names of the columns that :meth:`transform` gives.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Names of the input columns, if the training data had none.

        Returns
        -------
        names : ndarray of str
            The input names but those of the time and `by` columns, then
            ``missingindicator_<name>`` for each indicator.
        """
        names, schema = super().get_feature_names_out(input_features), self._fitted.schema
        names = names if schema.columns is None else names[list(schema.columns)]
        if not self.add_indicator:
            return names
        return np.append(names, "missingindicator_" + names[list(schema.incomplete)])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _check_indicator(self, reading: Reading) -> None:
        if self.add_indicator and (reading.values.ndim > 2 or reading.source.time_axis):
            raise ValueError(
                "add_indicator=True appends columns to a table with time on axis 0, but X has "
                f"shape {np.shape(reading.source.data)}. Set add_indicator=False, and use "
                "np.isnan(X)."
            )

    def _publish(self, filler: Filler, model: Imputation, schema: Schema, context: Context) -> None:
        self._fitted, table = Fitted(model, schema, context), model.table
        joined = any(group.relation for group in table.groups)
        self.strategy_ = "grid" if table.is_grid else "multivariate" if joined else "univariate"
        self.groups_ = [list(group.positions) for group in table.groups]
        warps = (column and column.warp for column in table.columns)
        self.warp_origins_ = np.array([warp.origin if warp else np.nan for warp in warps])
        if filler.frozen:
            self.estimators_: list[Any] = [deepcopy(filler.template)] * table.n_columns
            return
        template = clone(filler.template)
        kept = [
            n
            for axis, n in enumerate(schema.row_shape, -len(schema.row_shape))
            if axis not in table.channels
        ]
        part = Schema(tuple(kept), schema.step, uneven=schema.uneven)
        self.estimators_ = [c and as_estimator(template, c.spectrum, part) for c in table.columns]

    def _publish_derived(self) -> None:
        if not hasattr(self, "fit_report_"):
            axes, count = self._fitted.schema.axes, self.n_features_in_
            names = getattr(self, "feature_names_in_", range(count))
            self._publish_report((axes[0].labels if axes else None) or list(names))

    def _publish_report(self, labels: list[Any]) -> None:
        model, schema = self._fitted.model, self._fitted.schema
        shape, step = (1, *schema.row_shape), schema.step
        given = parameters.bounds(self, schema.axes, schema.row_shape, labels)
        indices = part_indices(shape, model.table.channels)
        places = [np.broadcast_to(bound, shape) for bound in given]
        self.min_value_, self.max_value_ = bounds = bounds_in_force(model, places, indices)
        if len(labels) != len(indices):
            labels = list(range(len(indices)))
        cell = step_size(step) if step and not schema.uneven else None
        self.fit_report_ = fit_report(model, labels, bounds, cell, bool(step and step[0] != "unit"))


def prepare(
    imputer: Any, X: ArrayLike, errors: ArrayLike | None, times: ArrayLike | None
) -> tuple[Filler, Imputation, Reading]:
    """Return what a fitted imputer needs to work on new data."""
    model, filler = fitted(imputer).model, Filler(imputer, fitted(imputer).context)
    source = adapt(X, filler.options_for(imputer))
    if source.has_other_bands():
        warn("X has another number of bands than the training data, so it gets a fit of its own.")
        return prepare(clone(imputer).fit(X, errors=errors, times=times), X, errors, times)
    return filler, model, read_new(imputer, source, errors, times)
