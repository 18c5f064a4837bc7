"""`GaussianFieldImputer`, the transformer that fills gaps. Its steps are in `fill_workflow`."""

from collections.abc import Hashable
from copy import deepcopy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import OneToOneFeatureMixin, TransformerMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags

from .._impute.pipeline import Imputation
from .._impute.report import effective_bounds, fit_report
from .._impute.table import coherency
from .._io.context import check_follows
from .._io.data_warnings import warn_of_blind_spots
from .._io.dispatch import adapt
from .._io.options import Schema
from .._io.reading import ParsedInput
from .._io.time.clocks import step_size
from .._multivariate.channels import column_indexers
from .._utils import validation as check
from .._utils.runtime import warn
from . import parameters
from .base import Fitted, GappyEstimator, count_features, fitted, parse_new_data
from .fill_workflow import Filler
from .spectral_density import SpectralDensityEstimator, as_fitted_estimator

if TYPE_CHECKING:
    from .._results.reconstruction import Reconstruction


class GaussianFieldImputer(OneToOneFeatureMixin, TransformerMixin, GappyEstimator):
    """Fill the gaps of time series and gridded fields, with uncertainty estimates.

    :meth:`fit` learns the power spectrum of a stationary Gaussian model. Each gap is then
    filled with its conditional mean, given all observed values before and after it. Cycles
    are detected automatically, and the times may be unevenly spaced. Observed values
    are not changed, unless ``outliers="replace"``.

    Read more in the :ref:`user guide <filling>`.

    Parameters
    ----------
    estimator : SpectralDensityEstimator, FrozenEstimator or None, default=None
        Learns the spectrum. It is cloned and fitted for each column, or once for a grid. A
        fitted one in a :class:`~sklearn.frozen.FrozenEstimator` is used without refitting.
        None stands for ``SpectralDensityEstimator()``, whose parameters can still be set, as
        in ``set_params(estimator__sigma=1)``.
    strategy : {"auto", "univariate", "multivariate", "grid", "batch"}, default="auto"
        How the columns of X are related.

        - ``"univariate"``: each column is a series, and is filled independently.
        - ``"multivariate"``: each column is a series, and the columns help to fill each
          other, also if one lags behind another.
        - ``"grid"``: X is a single field, such as an image, and is passed whole to the
          estimator.
        - ``"batch"``: X holds independent samples, with the shape (samples, time, features) or
          (samples, time), or as a list of samples of any length. All share one model, in which
          the features help to fill each other.
        - ``"auto"``: in a table, the columns that are significantly coherent are modelled
          jointly; many similar ones through common factors. With three or more axes, or
          with ``layout="rows"`` on the estimator, it means ``"grid"``. But if adjacent
          entries along an axis do not resemble each other, as when it lists different
          variables, X is split into columns along that axis.
    time : label, "auto" or None, default="auto"
        The column, index level or dimension that holds time. ``"auto"`` uses a time
        index, or else the only column of dates or of ISO 8601 text. None uses only a
        time index. For a batch, ``time=2`` reads the shape (samples, features, time).
    by : label, list of labels, "auto" or None, default="auto"
        The columns or index levels that identify the series in a long table. If timestamps
        repeat, ``"auto"`` uses the levels and non-numeric columns that make them unique.
        None treats all rows as one series.
    covariates : list of labels or positions, default=None
        Numeric, boolean or categorical columns that help to predict the others. Their effects
        may be nonlinear or delayed, and may interact. Gaps in the covariates are filled first,
        and increase the uncertainty of the other columns. :meth:`transform` drops covariates
        that hold text. See :ref:`covariates`.
    missing_values : float, str, None or a list of these, default=np.nan
        Markers of missing values. NaN, None, ``pd.NA`` and masked cells are always
        missing.
    censored : (low, high), mapping of such pairs by column, or None, default=None
        Detection limits or the range of a sensor, with None for an open end. A value at or beyond
        a limit is known only to lie there, and is replaced like a gap. A single pair applies to
        all columns but the covariates. Text such as ``"<0.05"`` gives a cell its own limit, with
        no argument.
    max_gap : int, str, timedelta or None, default=None
        The longest gap to fill, as a number of samples or a time span such as ``"6h"``. No
        part of a longer gap is filled. At uneven times, a number counts rows, and the span of
        a gap is the time between the observations on either side, minus one typical step.
    extrapolate : bool, default=True
        Whether to fill before the first observed value and after the last.
    fill_unobserved : bool, default=True
        Whether to fill locations that are never observed, such as land in an ocean field.
    outliers : {"ignore", "replace"} or None, default="ignore"
        How to treat outliers, such as spikes. With ``"ignore"`` they affect neither the model
        nor the fills, and are returned unchanged. ``"replace"`` also fills them like gaps.
        None trusts every value.
    min_value : "auto", float, mapping or array-like of shape (n_features,), default="auto"
        Lower bound of fills, draws and quantiles. ``"auto"`` learns one if a column's values
        accumulate at their minimum, or come close to zero without crossing it, and drops it
        if new data cross it. A mapping or a Series is matched with the columns by label.
    max_value : "auto", float, mapping or array-like of shape (n_features,), default="auto"
        Upper bound, in the same way as `min_value`.
    kinds : {"degrees", "radians", "cumulative"}, mapping or None, default=None
        Declares the values to be angles, or the running total of a meter that only falls
        when it is reset. A mapping from columns to kinds declares only those columns.
    power : {"auto", "log"} or None, default="auto"
        Whether to log-transform the values before modelling them. The name refers to power
        transforms, and not to the power spectrum. ``"log"`` always does, and needs positive
        values. ``"auto"`` uses a shifted logarithm wherever that fits clearly better, and
        accepts any values. None never transforms.
    sample_posterior : bool, default=False
        Whether to fill with a posterior draw in place of the mean, for multiple imputation.
    causal : bool, default=False
        Whether each fill uses only the same row and earlier ones, as forecasting requires.
    context : bool, default=True
        Whether to keep the last rows of the training data. New rows whose timestamps all come
        later are then filled as a continuation of those rows.
    add_indicator : bool, default=False
        Whether :meth:`transform` appends a 0/1 column for each column that had
        missing values in :meth:`fit`.
    n_jobs : int or None, default=None
        Number of joblib workers that process columns and records in parallel. Results do
        not depend on it.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the draws, and the default estimator.
    verbose : int, default=0
        If positive, show a progress bar.

    Attributes
    ----------
    estimators_ : list of SpectralDensityEstimator
        One fitted estimator for each column, with None for an empty column. A grid has a
        single one, or one for each channel (such as a variable or a raster band). Note that:

        - after a log transform, the spectrum is that of the transformed values;
        - for a long table of several series, it is that of the standardised series, pooled;
        - columns with common factors get a quick, smoothed estimate;
        - for a large field, or a stack of maps whose locations differ in their statistics, it
          is learned from a subset of the rows.
    strategy_ : str
        The strategy that was used: ``"univariate"``, ``"multivariate"``, ``"grid"`` or
        ``"batch"``.
    groups_ : list of list of int
        The groups of columns that are modelled jointly, as positions in `estimators_`.
    warp_origins_ : ndarray with one entry for each estimator
        The origin of the log transform: the model describes ``log|x - origin|``. NaN where
        the values are not transformed. In a single series, the effects of covariates and steps
        that the fit found add up on that scale.
    min_value_, max_value_ : ndarray with one entry for each estimator
        The bounds in force, given or learned; -inf and inf where there is none.
    fit_report_ : dict of list
        The choices that the fit made, with one entry for each estimator. Pass it to
        ``pandas.DataFrame`` for a table. :ref:`The reference <report>` explains the keys.
    n_features_in_ : int
        Length of axis 1 of the training data; 1 for one-dimensional input.
    feature_names_in_ : ndarray of str
        Column names, if the training data had any.

    See Also
    --------
    reconstruct : Fits, and returns the joint posterior for totals, draws and components.
    fill_gaps : Fits and fills in one call, and returns the same type of container.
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

    _fitted: Fitted[Imputation]

    def __init__(
        self,
        estimator: SpectralDensityEstimator | FrozenEstimator | None = None,
        *,
        strategy: str = "auto",
        time: Any = "auto",
        by: Any = "auto",
        covariates: Any = None,
        missing_values: Any = np.nan,
        censored: Any = None,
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
        self.censored = censored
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
        """Set the parameters of the imputer or of its estimator.

        If `estimator` is None, setting one of its parameters first replaces it with the default
        :class:`SpectralDensityEstimator`.

        Parameters
        ----------
        **params : dict
            Parameters of the imputer, and of its estimator as ``estimator__name``.

        Returns
        -------
        self : object
            The imputer.
        """
        sets_estimator_params = any(name.startswith("estimator__") for name in params)
        if sets_estimator_params and params.get("estimator", self.estimator) is None:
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
        """Learn the spectra, the log transforms and the relations between columns.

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
            The time of each row, as numbers, dates or time spans, in place of any times
            in X. They may be uneven, unordered and repeated.

        Returns
        -------
        self : object
            The fitted imputer.
        """
        self._fit(X, errors, times)
        return self

    def _fit(
        self, X: ArrayLike, errors: ArrayLike | None, times: ArrayLike | None
    ) -> tuple[Filler, Imputation, ParsedInput]:
        """Fit, and return what a fill of the same data needs, as `prepare_new_data` does."""
        filler = Filler(self)
        parsed = self._parse_training_data(X, errors, times, filler.options)
        self._check_indicator(parsed)
        model = filler.fit(parsed)
        values = [record.values for record in parsed.records]
        warn_of_blind_spots(parsed.series, values, filler.target_masks(parsed), inserted=False)

        self._set_fitted(filler, model, parsed, parsed.schema())
        return filler, model, parsed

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
        return self._transform(*prepare_new_data(self, X, errors, times))

    def _transform(self, filler: Filler, model: Imputation, parsed: ParsedInput) -> np.ndarray:
        self._check_indicator(parsed)
        filled = filler.prepare(model, parsed).filled()
        if not self.add_indicator:
            return parsed.source.to_output(filled)
        indicators = parsed.missing()[:, list(self._fitted.schema.incomplete)]
        return np.column_stack([filled, indicators])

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
        return self._transform(*self._fit(X, errors, times))

    def inverse_transform(self, X: Any) -> Any:
        """Undo what :meth:`transform` added, as far as that is known.

        Parameters
        ----------
        X : array-like
            A result of :meth:`transform`, or any data on the same scale, such as forecasts.

        Returns
        -------
        X_original : array-like
            X as it is. With ``add_indicator=True``, an array without the indicators, and with NaN
            in the cells that they mark.
        """
        schema = fitted(self).schema
        if not self.add_indicator:
            return X
        n_columns = count_features(schema.row_shape)
        table = np.asarray(X, float)
        shape = (*table.shape[:1], n_columns + len(schema.incomplete))
        expected = f"{shape}, as from transform: the values, followed by their indicators"
        check.require(table.shape == shape, "X.shape", table.shape, expected)
        is_missing = np.zeros((len(table), n_columns), bool)
        is_missing[:, list(schema.incomplete)] = table[:, n_columns:] > 0.5
        return np.where(is_missing, np.nan, table[:, :n_columns]).reshape(-1, *schema.row_shape)

    def impute(
        self,
        X: ArrayLike,
        return_std: bool = False,
        errors: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Fill the gaps of X, and optionally return their standard deviations.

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
            Standard deviation of each missing measurement, including the noise and the
            uncertainty of the spectrum. It is 0 where X is observed, and NaN where a
            gap is left unfilled. Only returned if `return_std` is True.
        """
        filler, model, parsed = prepare_new_data(self, X, errors, times)
        filling = filler.prepare(model, parsed)
        if not return_std:
            return parsed.source.to_output(filling.filled())
        std = filling.std()  # first, since that finds the values too
        return parsed.source.to_output(filling.filled()), parsed.source.to_output(std)

    def reconstruct(
        self,
        X: Any,
        errors: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
        insert: bool | None = None,
    ) -> "Reconstruction":
        """Return the joint posterior of the gaps of X, for totals, draws and components.

        Parameters
        ----------
        X : array-like, data frame, series or DataArray
            As in :meth:`transform`. The results come in the same kind of container.
        errors : array-like, default=None
            As in :meth:`fit`.
        times : array-like of shape (n_rows,), default=None
            As in :meth:`fit`.
        insert : bool or None, default=None
            Whether to add rows for the absent timestamps, as in :func:`fill_gaps`.

        Returns
        -------
        result : Reconstruction
            It is not affected by later changes to X or to this imputer.
        """
        from .._results.reconstruction import reconstruct_with_fitted

        return reconstruct_with_fitted(self, X, errors, times, insert)

    def quantiles(
        self,
        X: ArrayLike,
        q: ArrayLike,
        errors: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
    ) -> np.ndarray:
        """Return quantiles of each missing value.

        Unlike an interval built from the standard deviation, they reflect skewness, heavy tails
        and the bounds.

        Parameters
        ----------
        X : array-like
            As in :meth:`transform`.
        q : array-like of float
            The probabilities, each above 0 and below 1.
        errors : array-like, default=None
            As in :meth:`fit`. A standard error given for a missing cell widens its quantiles.
        times : array-like of shape (n_rows,), default=None
            As in :meth:`fit`.

        Returns
        -------
        quantiles : ndarray of shape (len(q),) + X.shape
            The observed value where there is one, and NaN where a gap is left unfilled.
        """
        levels = parameters.quantile_levels(q)
        filler, model, parsed = prepare_new_data(self, X, errors, times)
        quantiles = list(
            map(parsed.source.to_output, filler.prepare(model, parsed).quantiles(levels))
        )
        is_list_of_samples = isinstance(quantiles[0], list)
        return quantiles if is_list_of_samples else np.stack(quantiles)  # type: ignore[return-value]

    def find_outliers(self, X: ArrayLike, *, times: ArrayLike | None = None) -> np.ndarray:
        """Mark the outliers in X, such as spikes.

        Parameters
        ----------
        X : array-like
            As in :meth:`transform`.
        times : array-like of shape (n_rows,), default=None
            As in :meth:`fit`.

        Returns
        -------
        is_outlier : ndarray of bool with the shape of X
            True where a value is classified as an outlier.
        """
        filler, model, parsed = prepare_new_data(self, X, None, times)
        # Restoring the order of the input works on floats.
        indicators = [mask.astype(float) for mask in filler.find_outliers(model, parsed)]
        return parsed.source.to_output(parsed.restore(indicators, observed=0) == 1)

    def update(
        self, X: ArrayLike, errors: ArrayLike | None = None, *, times: ArrayLike | None = None
    ) -> Self:
        """Append rows to the context that later fills continue, without fitting again.

        Only the last rows are kept, so neither the time nor the memory grows with the length
        of a stream.

        Parameters
        ----------
        X : array-like
            Rows with timestamps. In each series, all must be later than the rows passed to
            :meth:`fit` and :meth:`update` so far.
        errors : array-like, default=None
            As in :meth:`fit`.
        times : array-like of shape (n_rows,), default=None
            As in :meth:`fit`.

        Returns
        -------
        self : object
            The imputer, whose next fills continue these rows.
        """
        filler, model, parsed = prepare_new_data(self, X, errors, times)
        check.require(self.context, "context", self.context, "True for update to keep rows")
        check_follows(filler.context, parsed)
        context = filler.extended_context(model, parsed)
        model = filler.drop_crossed_bounds(model, parsed)
        self._fitted = replace(self._fitted, model=model, context=context)
        self._set_bounds_and_report(self.fit_report_["column"])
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
            :meth:`fit` are left out, unless all columns were.
        """
        filler, model, parsed = prepare_new_data(self, X, errors, times)
        return filler.score(model, parsed)

    def coherency(self, a: Any, b: Any, *, return_std: bool = False) -> tuple[np.ndarray, ...]:
        """Return the strength and the lag of the relation between two columns.

        Parameters
        ----------
        a, b : label or int
            The columns, by name or by their position in ``estimators_``.
        return_std : bool, default=False
            Whether to return the errors of the modulus and the phase too.

        Returns
        -------
        frequencies : ndarray
            As ``frequencies_`` of the estimator of `a`.
        coherency : complex ndarray
            The cross-spectrum divided by the square root of the product of both total spectra.
            The sign is that of :func:`scipy.signal.csd`: if `b` lags by ``t``, the phase is
            ``-2 pi f t``. A weak coherency is shrunk toward 0, and it is 0 for columns in
            different ``groups_``.
        modulus_std, phase_std : ndarray
            The errors of ``abs(coherency)`` and, in radians, of ``angle(coherency)``. They include
            the bias from smoothing over frequencies, and are NaN for columns in different
            ``groups_``. Only returned if `return_std` is True.
        """
        check.check_flag("return_std", return_std)
        state = fitted(self)
        if state.schema.axes:
            labels = state.schema.axes[0].labels
        else:
            labels = getattr(self, "feature_names_in_", None)
        frequencies, values, errors = coherency(state.model.table, a, b, labels, self.strategy)
        if not return_std:
            return frequencies, values
        return frequencies, values, *errors

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """Return the names of the columns that :meth:`transform` gives.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Names of the input columns, if the training data had none.

        Returns
        -------
        names : ndarray of str
            The input names without those of the time and `by` columns, followed by
            ``missingindicator_<name>`` for each indicator.
        """
        names = super().get_feature_names_out(input_features)
        schema = self._fitted.schema
        if schema.columns is not None:
            names = names[list(schema.columns)]
        if not self.add_indicator:
            return names
        return np.append(names, "missingindicator_" + names[list(schema.incomplete)])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _check_indicator(self, parsed: ParsedInput) -> None:
        """Raise if `add_indicator` is set, but the input is no table with time on axis 0."""
        if self.add_indicator and self.strategy == "batch":
            raise ValueError(
                "add_indicator=True appends columns to a table, but strategy='batch' keeps the "
                "shape of X. Set add_indicator=False, and use np.isnan(X)."
            )
        if self.add_indicator and (parsed.values.ndim > 2 or parsed.source.time_axis != 0):
            raise ValueError(
                "add_indicator=True appends columns to a table with time on axis 0, but X has "
                f"shape {np.shape(parsed.source.data)}. Set add_indicator=False, and use "
                "np.isnan(X)."
            )

    def _set_fitted(
        self, filler: Filler, model: Imputation, parsed: ParsedInput, schema: Schema
    ) -> None:
        """Store a model that was fitted to this input, and set the attributes that describe it."""
        keeps_context = self.context and not parsed.is_lazy
        context = filler.extended_context(model, parsed) if keeps_context else {}
        self._fitted = Fitted(model, schema, context)
        self._set_model_attributes()
        self._set_estimators(filler)
        self._set_bounds_and_report(parsed.labels)

    def _set_model_attributes(self) -> None:
        """Set `strategy_`, `groups_` and `warp_origins_` from the fitted model."""
        table = self._fitted.model.table
        if self.strategy == "batch":
            self.strategy_ = "batch"
        elif table.is_grid:
            self.strategy_ = "grid"
        elif any(group.relation is not None for group in table.groups):
            self.strategy_ = "multivariate"
        else:
            self.strategy_ = "univariate"
        self.groups_ = [list(group.positions) for group in table.groups]
        self.warp_origins_ = np.array(
            [
                column.transform.origin if column and column.transform else np.nan
                for column in table.columns
            ]
        )

    def _set_estimators(self, filler: Filler) -> None:
        """Set `estimators_`, by wrapping each column's spectrum in a fitted estimator."""
        table = self._fitted.model.table
        if filler.frozen:
            self.estimators_: list[Any] = [deepcopy(filler.template)] * table.n_columns
            return

        # Each estimator describes one column, whose rows lack the channel axes.
        schema = self._fitted.schema
        axes = enumerate(schema.row_shape, start=-len(schema.row_shape))
        row_shape = tuple(length for axis, length in axes if axis not in table.channels)
        column_schema = Schema(row_shape, schema.step, uneven=schema.uneven)
        template = clone(filler.template)
        self.estimators_ = [
            as_fitted_estimator(template, column.spectrum, column_schema) if column else None
            for column in table.columns
        ]

    def _set_derived_attributes(self) -> None:
        """Add the bounds and the fit report to an imputer whose pickle lacks them."""
        if hasattr(self, "fit_report_"):
            return
        axes = self._fitted.schema.axes
        if axes and axes[0].labels:
            labels = axes[0].labels
        else:
            labels = list(getattr(self, "feature_names_in_", range(self.n_features_in_)))
        self._set_bounds_and_report(labels)

    def _set_bounds_and_report(self, labels: list[Hashable]) -> None:
        """Set `min_value_`, `max_value_` and `fit_report_`; `labels` are those of axis 1."""
        model = self._fitted.model
        schema = self._fitted.schema
        one_row_shape = (1, *schema.row_shape)
        indices = column_indexers(one_row_shape, model.table.channels)
        user_bounds = [
            np.broadcast_to(bound, one_row_shape)
            for bound in parameters.value_bounds(self, schema.axes, schema.row_shape, labels)
        ]
        bounds = effective_bounds(model, user_bounds, indices)
        self.min_value_, self.max_value_ = bounds

        if len(labels) != len(indices):  # the model's columns are not the entries of axis 1
            labels = list(range(len(indices)))
        step = schema.step
        time_step = step_size(step) if step and not schema.uneven else None
        is_in_seconds = step is not None and step[0] != "unit"
        self.fit_report_ = fit_report(model, labels, bounds, time_step, is_in_seconds)


def prepare_new_data(
    imputer: GaussianFieldImputer,
    X: ArrayLike,
    errors: ArrayLike | None,
    times: ArrayLike | None,
    **options: Any,
) -> tuple[Filler, Imputation, ParsedInput]:
    """Parse new data for a fitted imputer. `options` override fields of its `Options`.

    Returns
    -------
    filler : Filler
        Holds the imputer's parameters and context.
    model : Imputation
        The imputer's model. For a raster with another number of bands, a new one fitted to X.
    parsed : ParsedInput
        The data, arranged like those to which the model was fitted.
    """
    state = fitted(imputer)
    filler = Filler(imputer, state.context)
    source = adapt(X, replace(filler.options, schema=state.schema, **options))
    if source.has_other_bands():
        warn("X has another number of bands than the training data, so a new model is fitted.")
        refitted = clone(imputer).fit(X, errors=errors, times=times)
        return prepare_new_data(refitted, X, errors, times, **options)
    return filler, state.model, parse_new_data(imputer, source, errors, times)
