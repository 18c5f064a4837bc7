"""`LinearSDE`, which learns the coefficients of a linear stochastic differential equation."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from .._dynamics.equation import learn_equation
from .._dynamics.roots import modes_of
from .._dynamics.solution import Equation
from .._dynamics.terms import check_terms
from .._gp.spectrum import SpectrumModel
from .._io.options import Schema
from .._spectrum.learn import warn_if_solver_failed
from .._utils import validation as check
from .._utils.runtime import warn
from .._utils.time_units import suitable_unit
from . import field_workflow, parameters
from .base import Fitted, GappyEstimator, counts_in_seconds, fitted
from .response import Response
from .spectral_density import SpectralDensityEstimator


class LinearSDE(GappyEstimator):
    r"""Learn the linear stochastic differential equation behind noisy data with gaps.

    The field obeys

    .. math:: \sum_\alpha c_\alpha \, \partial^\alpha \varphi = \xi,

    where :math:`\xi` is white noise with unit spectral density, so the field's two-sided
    density is :math:`1 / |\sum_\alpha c_\alpha (2 \pi i f)^\alpha|^2`. The coefficients
    maximise the likelihood of the data, with the field integrated out. Equations that differ only
    in sign or phase have the same spectrum. Of these, the stable, causal one is reported, with
    a positive coefficient for its highest time derivative. ``print(estimator)`` shows it,
    for dated data in a unit of time that suits it. The attributes count time in seconds.

    Read more in the :ref:`user guide <dynamics>`.

    Parameters
    ----------
    terms : "auto", int or list of tuple of int, default="auto"
        The derivatives in the equation. A tuple gives the order along each axis, so
        ``[(0, 0), (1, 0), (0, 2)]`` is damped diffusion. An int selects all unmixed derivatives
        up to that order. ``"auto"`` chooses the terms by Schwarz's criterion (BIC): up to order
        6 for a series, and among those of ``terms=2`` for a field.
    noise_variance : float or None, default=None
        Variance of the white measurement noise; 0 for exact data. None learns it.
    spacing : float, sequence of float or None, default=None
        Distance between samples on each axis, which sets the units of the derivatives.
        None takes it from the time index, in seconds, and is 1 otherwise. With uneven
        times it is the step of the grid on which the field is represented, and the times set
        the units.
    periodic : bool or sequence of bool, default=False
        Whether each axis wraps around. Along a periodic axis, the field has only the grid's
        Fourier modes. Along any other, the data are samples of a continuous field, and the
        model includes the aliasing of its higher frequencies.
    center : bool, default=True
        Whether to estimate the mean. False fixes it at 0.
    layout : {"grid", "rows"}, default="grid"
        With ``"rows"``, each ``X[i]`` is an independent field, and all obey the same equation.
    use_index : "auto" or bool, default="auto"
        As in :class:`SpectralDensityEstimator`.
    solver : {"auto", "dense", "iterative"}, default="auto"
        As in :class:`SpectralDensityEstimator`.
    max_iter : int, default=200
        Maximum number of outer iterations. Each solves for the field once, and then updates
        the coefficients.
    tol : float, default=0.005
        The fit stops when an outer iteration raises the log likelihood by less than this.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the random probe vectors of the iterative solver.
    response : Response or None, default=None
        As in :class:`SpectralDensityEstimator`.
    forcing : "auto" or int, default="auto"
        For a series, the order of a polynomial :math:`M` in the time derivative. The right-hand
        side of the equation becomes :math:`M \xi`, like the moving-average part of an ARMA model.
        It must be below the order of the equation. A sum of independent oscillators needs the
        equation's order minus two. ``"auto"`` chooses it together with the terms if
        ``terms="auto"``, and means 0 otherwise.

    Attributes
    ----------
    coef_ : dict
        The coefficient of each term.
    coef_std_ : dict
        The standard error of each coefficient, from the curvature of the likelihood. If the
        data cannot determine a term, its standard error is comparable to its coefficient,
        or larger.
    forcing_coef_ : dict
        The coefficient of each term of :math:`M`. The constant term is 1.
    modes_ : dict of ndarray
        For a series only: ``period``, ``period_std``, ``decay_time`` and ``decay_time_std``, in the
        units of the times, with an entry for each way in which the field can move by itself. That
        is a real root or a conjugate pair of the equation's polynomial. The slowest to decay comes
        first. Its amplitude falls to 1/e in the decay time. A pure decay has an infinite period,
        whose error is NaN.
    frequencies_, psd_, total_psd_, log_psd_std_ : ndarray
        The spectrum of the sampled field, laid out as in :class:`SpectralDensityEstimator`.
    noise_variance_ : float
        The variance of the noise, learned or given.
    mean_ : float
        The mean of the training data, or 0 with ``center=False``.
    n_iter_ : int
        Number of outer iterations run.
    converged_ : bool
        Whether the outer iterations and their linear solves converged.
    n_features_in_ : int
        Length of axis 1 of the training data; 1 for one-dimensional input.
    feature_names_in_ : ndarray of str
        Column names, if the training data had any.

    See Also
    --------
    SpectralDensityEstimator : Learns a spectrum of any shape. Compare the two ``score``
        results to test the equation.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_sde import LinearSDE
    >>> from sklearn_sde.datasets import make_oscillator
    >>> data = make_oscillator(random_state=0).data
    >>> sde = LinearSDE(spacing=2 * np.pi / 1024, periodic=True).fit(data)
    >>> list(sde.coef_)
    [(0,), (1,), (2,)]
    >>> angular_frequency = np.sqrt(sde.coef_[(0,)] / sde.coef_[(2,)])
    >>> bool(38 < angular_frequency < 43)
    True
    """

    def __init__(
        self,
        terms: str | int | Sequence[tuple[int, ...]] = "auto",
        *,
        noise_variance: float | None = None,
        spacing: ArrayLike | None = None,
        periodic: ArrayLike = False,
        center: bool = True,
        layout: str = "grid",
        use_index: bool | str = "auto",
        solver: str = "auto",
        max_iter: int = 200,
        tol: float = 0.005,
        random_state: check.Seed = 0,
        response: Response | None = None,
        forcing: str | int = "auto",
    ) -> None:
        self.terms = terms
        self.noise_variance = noise_variance
        self.spacing = spacing
        self.periodic = periodic
        self.center = center
        self.layout = layout
        self.use_index = use_index
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.response = response
        self.forcing = forcing

    def fit(
        self,
        X: ArrayLike,
        y: None = None,
        errors: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
    ) -> Self:
        """Learn the coefficients.

        Parameters
        ----------
        X : array-like of any dimension
            The data, with time on axis 0 and NaN where a value is missing. With a
            `response`, one value for each row of its matrix.
        y : None
            Ignored.
        errors : array-like, default=None
            Standard error of each value, added to the noise in quadrature.
        times : array-like of shape (n_rows,), default=None
            The time of each row, as numbers, dates or time spans, in place of any times
            in X. They may be uneven, unordered and repeated.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        params = self.get_params()
        check_terms(params.pop("terms"), params.pop("forcing"))
        # The other parameters have the same valid values as in SpectralDensityEstimator.
        parameters.check_estimator(SpectralDensityEstimator(**params))
        # The fit starts from a nonparametric spectrum, to which max_iter and tol do not apply.
        max_iter = params.pop("max_iter")
        tol = params.pop("tol")
        nonparametric = SpectralDensityEstimator(**params, trend=None)
        learner, record, schema = field_workflow.prepare_fit(self, nonparametric, X, errors, times)
        self.__dict__.pop("modes_", None)  # a field has none
        model, equation, correlation = learn_equation(
            learner, record, self.terms, self.forcing, max_iter, tol
        )
        self._set_fitted(model, schema, equation)
        self._set_modes(correlation)

        report = model.report
        warn_if_solver_failed(report.solves_converged, nested=False)
        if report.solves_converged and not report.converged:
            suggested_max_iter = 10 * max(max_iter, 20)  # at least the default of 200
            warn(
                f"The coefficients did not converge in max_iter={max_iter} iterations. Set "
                f"max_iter={suggested_max_iter}, or fit fewer terms.",
                ConvergenceWarning,
            )
        return self

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        errors: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean of the noise-free field in every cell.

        Parameters
        ----------
        X : array-like
            Data shaped like the training data, but of any length along axis 0.
        return_std : bool, default=False
            Whether to return the standard deviation too.
        errors : array-like, default=None
            As in :meth:`fit`.
        times : array-like of shape (n_rows,), default=None
            As in :meth:`fit`.

        Returns
        -------
        mean : ndarray with the shape of X, or of the response's field
            The posterior mean.
        std : ndarray with the same shape
            The posterior standard deviation, without the noise. Only returned if `return_std`
            is True.
        """
        return field_workflow.predict(self, X, return_std, errors, times)

    def score(
        self,
        X: ArrayLike,
        y: None = None,
        errors: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
    ) -> float:
        """Return the log likelihood of X under the equation, per observed value.

        Parameters
        ----------
        X : array-like
            As in :meth:`predict`.
        y : None
            Ignored.
        errors : array-like, default=None
            As in :meth:`fit`.
        times : array-like of shape (n_rows,), default=None
            As in :meth:`fit`.

        Returns
        -------
        score : float
            In nats, on the scale of :meth:`SpectralDensityEstimator.score`. If that score is
            clearly higher on new data, the equation does not describe the data fully.
        """
        return field_workflow.score(self, X, errors, times)

    def sample(
        self,
        X: ArrayLike,
        n_samples: int = 1,
        random_state: check.Seed = None,
        errors: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
    ) -> np.ndarray:
        """Draw noise-free fields from the posterior, at the cost of one linear solve each.

        Parameters
        ----------
        X : array-like
            As in :meth:`predict`.
        n_samples : int, default=1
            Number of draws.
        random_state : int, RandomState, Generator or None, default=None
            Seeds the draws.
        errors : array-like, default=None
            As in :meth:`fit`.
        times : array-like of shape (n_rows,), default=None
            As in :meth:`fit`.

        Returns
        -------
        draws : ndarray
            The draws, stacked along axis 0. Each has the shape of :meth:`predict`'s result.
        """
        return field_workflow.sample(self, X, n_samples, random_state, errors, times)

    def impulse_response(self, t: ArrayLike) -> np.ndarray:
        """Return the field that a unit impulse at time 0 causes.

        Parameters
        ----------
        t : array-like
            Times, in the units of `spacing`.

        Returns
        -------
        response : ndarray
            Has the shape of `t`, followed by the spatial axes of a field. The impulse is at index
            ``n // 2`` of each spatial axis. The response is 0 before the impulse, unless no
            stable equation has these terms.
        """
        geometry = fitted(self).model.geometry
        times = np.asarray(t)
        valid = times.dtype.kind in "iuf" and np.isfinite(times).all()
        check.require(valid, "t", t, "finite numbers, in the units of spacing")
        return self._equation().impulse_response(times, geometry)

    def __str__(self) -> str:
        """Return the fitted equation as text, or the `repr` before the fit."""
        if not self.__sklearn_is_fitted__():
            return repr(self)
        equation = self._equation()
        if not counts_in_seconds(self):
            return str(equation)
        unit = suitable_unit(equation.time_scale or self._fitted.model.geometry.spacing[0])
        return f"{equation.in_unit_of_time(unit.seconds)}, with t in {unit.name}"

    def _set_modes(self, correlation: np.ndarray) -> None:
        """Set `modes_` for a series, given the correlation of the coefficients' errors."""
        spacing = self._fitted.model.geometry.spacing
        if len(spacing) == 1:
            self.modes_ = modes_of(self._equation(), correlation, spacing[0])

    def _set_derived_attributes(self) -> None:
        """Add the modes to an old pickle, which does not tell how its errors are correlated."""
        if not hasattr(self, "modes_"):
            self._set_modes(np.eye(len(self.coef_)))

    def _equation(self) -> Equation:
        return Equation(self.coef_, self.coef_std_, self.forcing_coef_)

    def _set_fitted(self, model: SpectrumModel, schema: Schema, equation: Equation) -> None:
        """Store a fitted equation with its spectrum, and set the public attributes."""
        self._fitted = Fitted(model, schema)
        self.coef_ = equation.coefficients
        self.coef_std_ = equation.std
        self.forcing_coef_ = equation.forcing
        self.frequencies_: Any = model.frequencies
        self.psd_ = model.psd
        self.total_psd_ = model.total_psd
        self.log_psd_std_ = model.report.log_psd_std
        self.noise_variance_ = model.noise_variance
        self.mean_ = model.mean
        self.n_iter_ = model.report.n_iter
        self.converged_ = model.report.converged
