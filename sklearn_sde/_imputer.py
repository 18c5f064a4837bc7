"""The transformer that fills gaps."""

import warnings
from collections.abc import Iterable, Iterator
from copy import deepcopy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from . import _validation as check
from ._conditional import warn_unsolved
from ._containers import Record, check_features, check_row_shape, read
from ._core.coherence import Coherence
from ._estimator import FORMAT_VERSION, SpectralDensityEstimator, count_observed
from ._gaps import fillable, gap_limit
from ._group import Member, fill_group, find_groups, fit_group, fit_member, score_group
from ._runtime import run_all
from ._time import Step
from ._warp import Warp


class GaussianFieldImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill the gaps of time series and gridded fields, with error bars.

    Each gap gets its conditional mean, given all observed values before and after it,
    under a stationary Gaussian model whose spectrum is learned in :meth:`fit`. Cycles
    are found without being told their period. Observed values are never changed.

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
        ``"auto"`` is ``"grid"`` from three axes on and for ``layout="rows"``; else it
        joins those columns that are significantly coherent.
    missing_values : float, str or None, default=np.nan
        A marker of missing values. NaN, None, ``pd.NA`` and masked cells are always
        missing.
    max_gap : int, str, timedelta or None, default=None
        A gap of more samples, or of a longer time span, is left unfilled as a whole.
    extrapolate : bool, default=True
        Whether to fill before the first observed value and after the last.
    min_value : float or array-like of shape (n_features,), default=-np.inf
        Lower bound of fills and draws.
    max_value : float or array-like of shape (n_features,), default=np.inf
        Upper bound of fills and draws.
    power : {"auto", "log"} or None, default="auto"
        ``"log"`` models the logarithm of the values, which must be positive.
        ``"auto"`` gives a column a shifted logarithm where that raises its likelihood;
        it takes any values, and leaves grids alone. None never warps.
    sample_posterior : bool, default=False
        Whether to fill with a posterior draw, for multiple imputation.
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
        describes the warped values if there is a warp.
    strategy_ : str
        ``"univariate"``, ``"multivariate"`` or ``"grid"``.
    groups_ : list of list of int
        Positions in `estimators_` that are modelled together.
    warp_origins_ : ndarray with one entry for each estimator
        The model is for ``log|x - origin|``. NaN where there is no warp.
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
        missing_values: Any = np.nan,
        max_gap: Any = None,
        extrapolate: bool = True,
        min_value: ArrayLike = -np.inf,
        max_value: ArrayLike = np.inf,
        power: str | None = "auto",
        sample_posterior: bool = False,
        add_indicator: bool = False,
        n_jobs: int | None = None,
        random_state: check.Seed = 0,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.strategy = strategy
        self.missing_values = missing_values
        self.max_gap = max_gap
        self.extrapolate = extrapolate
        self.min_value = min_value
        self.max_value = max_value
        self.power = power
        self.sample_posterior = sample_posterior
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
            params["estimator"] = SpectralDensityEstimator()
        return super().set_params(**params)

    def fit(self, X: ArrayLike, y: Any = None, errors: ArrayLike | None = None) -> Self:
        """Learn the spectra, the warps and the coherence.

        Parameters
        ----------
        X : array-like of any dimension
            A series, a table with one series in each column, or a field. Time is axis 0.
        y : None
            Ignored.
        errors : array-like, default=None
            Standard error of each value. It must broadcast to the shape of X.

        Returns
        -------
        self : object
            The fitted imputer.
        """
        self.__dict__.pop("groups_", None)  # so that a failed fit does not pass for the last one
        self._check_params()
        record = self._read(X, errors)
        check_features(self, X, record, reset=True)
        count_observed(record.values)
        self.strategy_ = "grid" if self._is_grid(record.values) else "univariate"
        self._step: Step | None = record.step or self._frozen_step()
        # Bad limits are reported before the fit, not after it.
        gap_limit(self.max_gap, self._step)
        check.bounds(self.min_value, self.max_value, record.values.shape)

        members = self._fit_members(record)
        self.groups_ = self._fit_groups(members)
        found = [members.get(i) for i in range(len(self._parts(record.values)))]
        self.estimators_: list[Any] = [member and member.estimator for member in found]
        self._warps: list[Any] = [member and member.warp and tuple(member.warp) for member in found]
        self.warp_origins_ = np.array([warp[0] if warp else np.nan for warp in self._warps])
        self._indicated = np.flatnonzero(record.missing_cells().any(axis=0))
        self._format_version = FORMAT_VERSION
        for i, member in () if self._frozen else members.items():
            member.estimator._warn_about_fit(self._describe(i))
        self._warn_empty(range(len(found)))
        return self

    def transform(self, X: ArrayLike, errors: ArrayLike | None = None) -> np.ndarray:
        """Fill the gaps of X, without fitting again.

        Parameters
        ----------
        X : array-like
            Data shaped like the training data, but of any length along axis 0.
        errors : array-like, default=None
            As in :meth:`fit`.

        Returns
        -------
        filled : ndarray
            X with its gaps filled, and with the indicator columns if asked for.
        """
        record = self._read_new(X, errors)
        filled = record.restore(self._fill(record, return_std=False)[0])
        if not self.add_indicator:
            return filled
        return np.column_stack([filled, record.missing_cells()[:, self._indicated]])

    def fit_transform(
        self, X: ArrayLike, y: Any = None, errors: ArrayLike | None = None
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

        Returns
        -------
        filled : ndarray
            As from :meth:`transform`.
        """
        return self.fit(X, errors=errors).transform(X, errors=errors)

    def impute(
        self, X: ArrayLike, return_std: bool = False, errors: ArrayLike | None = None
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

        Returns
        -------
        filled : ndarray with the shape of X
            X with its gaps filled.
        std : ndarray with the shape of X
            Standard deviation of each missing measurement, with the noise and the
            uncertainty of the spectrum. It is 0 where X is observed, and NaN where a
            gap is left. Only if `return_std`.
        """
        record = self._read_new(X, errors)
        filled, *std = map(record.restore, self._fill(record, return_std))
        return (filled, std[0]) if return_std else filled

    def score(self, X: ArrayLike, y: Any = None, errors: ArrayLike | None = None) -> float:
        """Return the log likelihood of X under the fitted model, per observed value.

        Parameters
        ----------
        X : array-like
            As in :meth:`transform`.
        y : None
            Ignored.
        errors : array-like, default=None
            As in :meth:`fit`.

        Returns
        -------
        score : float
            In nats; higher is better. Columns that were empty or constant in
            :meth:`fit` do not count, unless all were.
        """
        record = self._read_new(X, errors)
        jobs = [(members, coherence) for _, members, coherence in self._problems(record)]
        jobs = [job for job in jobs if not job[0][0].estimator._constant] or jobs
        scored = np.concatenate([m.values.ravel() for members, _ in jobs for m in members])
        n_observed = count_observed(scored)
        totals, converged = zip(*run_all(score_group, jobs, self.n_jobs), strict=True)
        warn_unsolved(all(converged))
        return float(sum(totals) / n_observed)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """Return the names of the columns that :meth:`transform` gives.

        Parameters
        ----------
        input_features : array-like of str, default=None
            Names of the input columns, if the training data had none.

        Returns
        -------
        names : ndarray of str
            The input names, then ``missingindicator_<name>`` for each indicator.
        """
        names = super().get_feature_names_out(input_features)
        if not self.add_indicator:
            return names
        return np.append(names, "missingindicator_" + names[self._indicated])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "groups_")

    # Parameters and input

    @property
    def _frozen(self) -> bool:
        return isinstance(self.estimator, FrozenEstimator)

    def _template(self) -> SpectralDensityEstimator:
        """Return the estimator to clone, or the fitted one if it is frozen."""
        if self.estimator is None:
            return SpectralDensityEstimator(random_state=self.random_state)
        return self.estimator.estimator if self._frozen else self.estimator

    def _frozen_step(self) -> Step | None:
        """Return the time step that a frozen estimator imposes on all data."""
        return self._template()._step if self._frozen else None

    def _check_params(self) -> None:
        check.check_option("strategy", self.strategy, "auto", "univariate", "multivariate", "grid")
        check.check_option("power", self.power, "auto", "log", None)
        for name in ("extrapolate", "sample_posterior", "add_indicator"):
            check.check_flag(name, getattr(self, name))
        check.check_n_jobs(self.n_jobs)
        check.check_marker(self.missing_values)
        check.check_verbose(self.verbose)
        template = self._template()
        expected = "a SpectralDensityEstimator, a fitted one in a FrozenEstimator, or None"
        valid = isinstance(template, SpectralDensityEstimator)
        check.require(valid, "estimator", self.estimator, expected)
        template._check_params()
        if self._frozen:
            check_is_fitted(template)

    def _read(self, X: ArrayLike, errors: ArrayLike | None, step: Step | None = None) -> Record:
        record = read(
            X,
            errors,
            use_index=self._template()._reads_index(),
            step=step or self._frozen_step(),
            missing_values=self.missing_values,
        )
        if self.add_indicator and (record.values.ndim > 2 or record.time_axis):
            raise ValueError(
                "add_indicator=True appends columns to a table with time on axis 0, but X "
                f"has shape {np.shape(X)}. Set add_indicator=False, and use np.isnan(X)."
            )
        if self.power == "log" and np.any(record.values <= 0):
            raise ValueError(
                f"power='log' needs positive values, but X holds {np.nanmin(record.values)}. "
                "Set power='auto', which shifts the values first."
            )
        return record

    def _read_new(self, X: ArrayLike, errors: ArrayLike | None) -> Record:
        check_is_fitted(self)
        record = self._read(X, errors, self._step)
        check_features(self, X, record, reset=False)
        return record

    def _is_grid(self, values: np.ndarray) -> bool:
        template = self._template()
        is_field = values.ndim > 2 or (self._frozen and len(template._window) > 1)
        if not is_field and template.layout == "grid":
            return self.strategy == "grid"
        expected = "'grid' or 'auto' for a field, or with layout='rows'"
        check.require(self.strategy in ("auto", "grid"), "strategy", self.strategy, expected)
        return True

    def _gap_axis(self) -> int:
        return int(self._template().layout == "rows")

    def _wanted(self, values: np.ndarray, step: Step | None) -> np.ndarray:
        """Mark the cells to fill."""
        limit = gap_limit(self.max_gap, step)
        return fillable(np.isnan(values), limit, self.extrapolate, self._gap_axis())

    # Fitting

    def _fit_members(self, record: Record) -> dict[int, Member]:
        """Return the fitted members by position; an empty column has none."""
        template, parts = self._template(), self._split(record)
        warp = Warp() if self.power == "log" else None
        if self._frozen:
            check_row_shape(parts[0][0], template._row_shape)
            fitted = deepcopy(template)
            return {i: Member(fitted, warp, *part) for i, part in enumerate(parts)}
        # A given noise level, or a mean of zero, refers to the values as they are.
        choose = self.power == "auto" and self.strategy_ != "grid"
        choose = choose and template.center and not template.noise_variance
        if len(parts) == 1 and self.verbose:
            template = clone(template).set_params(verbose=self.verbose)
        jobs = {
            i: (Member(clone(template), warp, *part), self._step, choose)
            for i, part in enumerate(parts)
            if not np.isnan(part[0]).all()
        }
        verbose = self.verbose if len(parts) > 1 else 0
        members = run_all(fit_member, list(jobs.values()), self.n_jobs, verbose)
        return dict(zip(jobs, members, strict=True))

    def _fit_groups(self, members: dict[int, Member]) -> list[list[int]]:
        """Find the columns that belong together, and fit their coherence."""
        seed = check.draw_seed(self.random_state)
        joinable = [i for i, member in members.items() if member.is_informative()]
        joined = []
        if self.strategy != "univariate" and len(joinable) > 1:
            everything = self.strategy == "multivariate"
            found = find_groups([members[i] for i in joinable], everything, seed)
            joined = [[joinable[i] for i in group] for group in found if len(group) > 1]
        jobs = [([members[i] for i in group], seed) for group in joined]
        self._coherences = {}
        for group, result in zip(joined, run_all(fit_group, jobs, self.n_jobs), strict=True):
            refitted, coherence, converged = result
            warn_unsolved(converged)
            members.update(zip(group, refitted, strict=True))
            self._coherences[group[0]] = tuple(coherence)
            self.strategy_ = "multivariate"
        return sorted(joined + [[i] for i in set(members).difference(*joined)])

    # Applying the fit

    def _parts(self, array: np.ndarray) -> np.ndarray:
        """Return a view whose first axis runs over the entries of `estimators_`."""
        return (
            array[None]
            if self.strategy_ == "grid" or array.ndim == 1
            else array.reshape(len(array), -1).T
        )

    def _split(self, record: Record) -> list[tuple[np.ndarray, np.ndarray | None]]:
        values = self._parts(record.values)
        errors = [None] * len(values) if record.errors is None else self._parts(record.errors)
        return list(zip(values, errors, strict=True))

    def _describe(self, position: int) -> str:
        if self.strategy_ == "grid" or not self._row_shape:
            return "X"
        names = getattr(self, "feature_names_in_", range(self.n_features_in_))
        return f"Column {names[position]!r}"

    def _warn_empty(self, positions: Iterable[int]) -> None:
        for i in positions:
            if self.estimators_[i] is None:
                warnings.warn(
                    f"{self._describe(i)} had no observed values in fit, so its gaps stay "
                    "NaN. Drop it, or fit on data in which it has values.",
                    stacklevel=3,
                )

    def _problems(self, record: Record) -> Iterator[tuple[Any, list[Member], Coherence | None]]:
        """Yield independent problems, each with its members' indices into `_parts`."""
        parts = self._split(record)
        for group in self.groups_:
            members = [
                Member(self.estimators_[i], self._warps[i] and Warp(*self._warps[i]), *parts[i])
                for i in group
            ]
            if self._template().layout == "rows":
                yield from (([(0, rows)], [batch], None) for rows, batch in members[0].batches())
            else:
                coherence = self._coherences.get(group[0])
                yield group, members, Coherence(*coherence) if coherence else None

    def _fill(self, record: Record, return_std: bool) -> list[np.ndarray]:
        """Return the filled grid, and its standard deviation if asked."""
        mask = self._wanted(record.values, record.step or self._step)
        wanted = self._parts(mask)
        self._warn_empty(i for i, cells in enumerate(wanted) if cells.any())
        seed = check.draw_seed(self.random_state)
        places, jobs = [], []
        for i, (indices, members, coherence) in enumerate(self._problems(record)):
            cells = [wanted[index] for index in indices]
            if any(where.any() for where in cells):
                places.append(indices)
                draw = seed + i if self.sample_posterior else None
                jobs.append((members, coherence, cells, return_std, draw))
        filled = record.values.copy()
        results = [filled, np.where(np.isnan(filled), np.nan, 0)] if return_std else [filled]
        for indices, fill in zip(places, run_all(fill_group, jobs, self.n_jobs), strict=True):
            warn_unsolved(fill.converged)
            for result, pieces in zip(results, (fill.values, fill.stds), strict=False):
                for index, piece in zip(indices, pieces, strict=True):
                    self._parts(result)[index][wanted[index]] = piece
        bounds = check.bounds(self.min_value, self.max_value, filled.shape)
        np.clip(filled, *bounds, out=filled, where=mask)
        return results
