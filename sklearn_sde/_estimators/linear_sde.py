"""The estimator of a linear stochastic differential equation."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from .._dynamics.equation import check_terms, learn_equation
from .._dynamics.operator import Equation
from .._spectrum.learn import warn_unsolved
from .._utils import validation as check
from .._utils.runtime import warn
from . import field_workflow as field
from . import parameters
from .base import Fitted, GappyEstimator, fitted
from .response import Response
from .spectral_density import SpectralDensityEstimator


class LinearSDE(GappyEstimator):
    r"""Learn the linear stochastic differential equation behind noisy data with gaps.

    The field obeys

    .. math:: \sum_\alpha c_\alpha \, \partial^\alpha \varphi = \xi,

    where :math:`\xi` is white with unit spectral density, so that the field's two-sided
    density is :math:`1 / |\sum_\alpha c_\alpha (2 \pi i f)^\alpha|^2`. The coefficients
    maximise the likelihood of the data, with the field integrated out. A spectrum fixes
    them only up to sign and phase; the stable, causal equation is reported, with its
    highest time derivative positive. ``print`` shows it.

    Read more in the :ref:`user guide <dynamics>`.

    Parameters
    ----------
    terms : "auto", int or list of tuple of int, default="auto"
        The derivatives, each with one order for each axis: ``[(0, 0), (1, 0), (0, 2)]`` is
        damped diffusion. An int takes every derivative along a single axis up to that
        order. ``"auto"`` chooses by the evidence: up to order 6 for a series, and among
        those of ``terms=2`` for a field.
    noise_variance : float or None, default=None
        Variance of the white measurement noise; 0 for perfect data. None learns it.
    spacing : float, sequence of float or None, default=None
        Distance between samples on each axis, which sets the units of the derivatives.
        None takes it from the time index, in seconds, and is 1 otherwise. With uneven
        times it is the cell of the grid that holds the field, and the times set the units.
    periodic : bool or sequence of bool, default=False
        Whether each axis wraps round. The field then has only the grid's modes. Along any
        other axis the data are samples of a continuous field, whose aliases count.
    center : bool, default=True
        Whether to estimate the mean. False fixes it at 0.
    layout : {"grid", "rows"}, default="grid"
        With ``"rows"``, each ``X[i]`` is an independent field, and all share one equation.
    use_index : "auto" or bool, default="auto"
        As in :class:`SpectralDensityEstimator`.
    solver : {"auto", "dense", "iterative"}, default="auto"
        As in :class:`SpectralDensityEstimator`.
    max_iter : int, default=200
        Most rounds, each of one solve for the field and one update of the coefficients.
    tol : float, default=0.005
        The fit stops when a round gains fewer nats.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the iterative solver's probes.
    response : Response or None, default=None
        As in :class:`SpectralDensityEstimator`.
    forcing : "auto" or int, default="auto"
        For a series, the order of a polynomial :math:`M` in the time derivative, by which
        :math:`M \xi` takes the place of :math:`\xi`. It must be below the equation's order.
        A sum of independent modes needs one that is two below. ``"auto"`` chooses it along
        with ``terms="auto"``, and is 0 otherwise.

    Attributes
    ----------
    coef_ : dict
        The coefficient of each term.
    coef_std_ : dict
        Its standard error, from the likelihood's curvature. A term that the data cannot
        determine gets one that is not small beside its coefficient.
    forcing_coef_ : dict
        The coefficient of each term of :math:`M`. That of the constant is 1.
    frequencies_, psd_, total_psd_, log_psd_std_ : ndarray
        The equation's spectrum as sampled, laid out as in :class:`SpectralDensityEstimator`.
    noise_variance_ : float
        The noise level, learned or given.
    mean_ : float
        The mean of the training data, or 0 without `center`.
    n_iter_ : int
        Rounds run.
    converged_ : bool
        Whether the rounds and their solves converged.
    n_features_in_ : int
        Length of axis 1 of the training data; 1 for one-dimensional input.
    feature_names_in_ : ndarray of str
        Column names, if the training data had any.

    See Also
    --------
    SpectralDensityEstimator : The free spectrum, whose ``score`` tests the equation.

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
            `response`, one value for each of its rows.
        y : None
            Ignored.
        errors : array-like, default=None
            Standard error of each value, added to the noise in quadrature.
        times : array-like of shape (n_rows,), default=None
            The time of each row, as numbers, dates or time spans, in place of any that X
            holds. They may be uneven, unordered and repeated.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        shared = self.get_params()
        check_terms(shared.pop("terms"), shared.pop("forcing"))
        parameters.check_estimator(SpectralDensityEstimator(**shared))
        max_iter, tol = shared.pop("max_iter"), shared.pop("tol")
        free = SpectralDensityEstimator(**shared, trend=None)
        learner, record, schema = field.read_training(self, free, X, errors, times)
        model, equation = learn_equation(learner, record, self.terms, self.forcing, max_iter, tol)
        self._fitted, report = Fitted(model, schema), model.report
        self.coef_, self.coef_std_ = equation.coefficients, equation.std
        self.forcing_coef_ = equation.forcing
        self.frequencies_: Any = model.frequencies
        self.psd_, self.total_psd_ = model.psd, model.total_psd
        self.log_psd_std_ = report.log_psd_std
        self.noise_variance_, self.mean_ = model.noise_variance, model.mean
        self.n_iter_, self.converged_ = report.n_iter, report.converged
        warn_unsolved(report.solves_converged, nested=False)
        if report.solves_converged and not report.converged:
            warn(
                f"The coefficients did not converge in max_iter={max_iter} rounds. Set "
                f"max_iter={10 * max(max_iter, 20)}, or fit fewer terms.",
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
        mean : ndarray with the shape of X, or of the response
            The posterior mean.
        std : ndarray with the same shape
            Its standard deviation, without the noise. Only if `return_std`.
        """
        return field.predict(self, X, return_std, errors, times)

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
            In nats, on the scale of :meth:`SpectralDensityEstimator.score`. If that is
            clearly higher on new data, the equation misses something.
        """
        return field.score(self, X, errors, times)

    def sample(
        self,
        X: ArrayLike,
        n_samples: int = 1,
        random_state: check.Seed = None,
        errors: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
    ) -> np.ndarray:
        """Draw noise-free fields from the posterior, at the cost of one solve each.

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
            The draws, along an axis before those of :meth:`predict`'s result.
        """
        return field.sample(self, X, n_samples, random_state, errors, times)

    def impulse_response(self, t: ArrayLike) -> np.ndarray:
        """Return the field that a unit impulse at time 0 causes.

        Parameters
        ----------
        t : array-like
            Times, in the units of `spacing`.

        Returns
        -------
        response : ndarray
            In the shape of `t`. A field's other axes follow, with the impulse at index
            ``n // 2`` of each. It is 0 before the impulse, unless the terms allow no stable
            equation.
        """
        geometry, times = fitted(self).model.geometry, np.asarray(t)
        valid = times.dtype.kind in "iuf" and np.isfinite(times).all()
        check.require(valid, "t", t, "finite numbers, in the units of spacing")
        return Equation(self.coef_, self.coef_std_, self.forcing_coef_).impulse_response(
            times, geometry
        )

    def __str__(self) -> str:
        is_fitted = self.__sklearn_is_fitted__()
        return (
            str(Equation(self.coef_, self.coef_std_, self.forcing_coef_))
            if is_fitted
            else repr(self)
        )
