"""The estimator of the power spectrum."""

from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._gp.spectrum import SpectrumModel
from .._io.adapter import Schema
from .._spectrum.learn import warn_about_fit
from .._spectrum.summary import band_power, line_details, radial_psd
from .._utils import validation as check
from . import field_workflow as field
from .base import Fitted, GappyEstimator, fitted
from .response import Response


class SpectralDensityEstimator(GappyEstimator):
    r"""Learn the power spectrum of a noisy series or field with gaps.

    The fit minimises the marginal Hamiltonian of Frank, Steininger and Enßlin,

    .. math:: \tfrac12 d^T C^{-1} d + \tfrac12 \log|C| + H_\sigma(\tau) + H_{\mu\nu}(\delta),

    where the covariance :math:`C` of the observed values :math:`d` is that of a
    stationary field with spectrum :math:`\exp(\tau + \tan\delta)`, plus white noise.
    The priors favour a power law, with sharp peaks where the data ask for them.
    A fit costs some hundreds of FFTs of the data.

    Read more in the :ref:`user guide <spectrum>`.

    Parameters
    ----------
    sigma : float or "auto", default=2.0
        How far the smooth part of the log spectrum may bend against log frequency.
        ``"auto"`` chooses it by the Laplace evidence.
    mu : float or "auto", default=2.0
        The same for the part that carries sharp peaks.
    nu : float, default=pi/2
        The typical size of that part.
    eta : float, default=0.1
        How far both parts may bend against frequency itself, which matters near zero. In a
        series, the smooth part is measured from the spectrum of a random walk.
    noise_variance : float or None, default=None
        Variance of the white measurement noise; 0 for perfect data. None learns it,
        and finds next to none unless the data prefer a white floor to a spectrum that runs on.
    lines : bool, default=True
        Whether to look for narrow spectral lines, such as daily or tidal cycles.
        This applies to series; a field's peaks are left to the prior.
    baseline : "auto" or None, default="auto"
        ``"auto"`` centres a series' prior on an ARMA spectrum or a power law, where the
        evidence prefers that. None centres it on a random walk's spectrum, and takes
        the spectrum's floor for noise.
    spacing : float, sequence of float or None, default=None
        Distance between samples on each axis of the field. None takes it from the
        time index, in seconds, and is 1 otherwise. It only sets the units of the
        fitted attributes. With uneven times it is the cell of the grid that holds the
        field, in the units of the times; None then chooses one that suits the data.
    periodic : bool or sequence of bool, default=False
        Whether each axis of the field wraps round. Other axes are padded. New data of
        another length wraps at its own length, so do not forecast along such an axis.
    center : bool, default=True
        Whether to estimate the mean. False fixes it at 0.
    trend : "auto" or None, default="auto"
        ``"auto"`` gives the mean a slope where the data clearly show one, and forecasts carry
        it on; the spectrum is then that of the rest. None keeps the mean constant, as do
        ``center=False``, ``layout="rows"`` and a periodic axis.
    layout : {"grid", "rows"}, default="grid"
        With ``"grid"``, X is one field. With ``"rows"``, each ``X[i]`` is an
        independent field, and all share one spectrum.
    use_index : "auto" or bool, default="auto"
        ``"auto"`` places rows by a time index, or else by the only column of dates, so
        that absent stamps are gaps. True also reads a numeric index as time. False
        always reads rows by position.
    outliers : "ignore" or None, default=None
        ``"ignore"`` treats the spikes in the data as gaps, in every method.
    solver : {"auto", "dense", "iterative"}, default="auto"
        ``"dense"`` is exact, at the cube of the number of observed values.
        ``"iterative"`` uses FFTs and conjugate gradients. ``"auto"`` picks the faster.
    method : {"marginal", "joint"}, default="marginal"
        Whether to integrate the field out, or to maximise over it as well.
    derivative : {"finite_difference", "fourier"}, default="finite_difference"
        How the priors' derivatives are discretised.
    max_iter : int, default=200
        Most rounds, each of one solve for the field and one L-BFGS minimisation.
    tol : float, default=0.005
        The fit stops when a round gains less than ``tol * sqrt(n_observed)`` nats.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the iterative solver's probes.
    verbose : int, default=0
        If positive, show a progress bar.
    response : Response or None, default=None
        How the data depend on the field, if they are not its cells: means over blocks, a blur,
        scattered stations or any matrix. X is then the data, read by position, and the
        results are fields of ``response.shape``. The noise is that of the data.

    Attributes
    ----------
    frequencies_ : ndarray, or tuple of ndarray
        In cycles per unit of `spacing` or of the times, and in Hz for dates: from zero up for
        a series, and a tuple of ascending two-sided axes for a field. Axes of length 1 have none.
    psd_ : ndarray
        Power spectral density of the field without the noise. For a series it is
        one-sided, as from :func:`scipy.signal.welch`. Times the frequency cell, it
        sums to the field's variance.
    total_psd_ : ndarray
        ``psd_`` plus the density of the noise, which is what Welch's method estimates.
    log_psd_std_ : ndarray
        Standard deviation of ``log(psd_)``, by the Laplace approximation.
    tau_, delta_ : ndarray
        The smooth and the peaked part: ``exp(tau_ + tan(delta_))`` is the two-sided
        density. A baseline is part of ``tau_``.
    line_frequencies_ : ndarray
        Frequencies of the lines found, ascending. Each is that of the best sinusoid, and not tied
        to ``frequencies_``.
    line_frequencies_std_ : ndarray
        Their standard errors, which grow if a line drifts.
    line_amplitudes_ : ndarray
        The amplitudes of those sinusoids, in the units of the data.
    noise_variance_ : float
        The noise level, learned or given.
    mean_ : float
        The mean of the training data, or 0 without `center`.
    sigma_, mu_ : float
        The values of `sigma` and `mu` that were used.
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
    GaussianFieldImputer : Fills gaps with this estimator.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_sde import SpectralDensityEstimator
    >>> y = np.sin(2 * np.pi * np.arange(600) / 24)
    >>> y += np.random.default_rng(0).normal(0, 0.3, 600)
    >>> y[200:300] = np.nan
    >>> estimator = SpectralDensityEstimator().fit(y)
    >>> (1 / estimator.line_frequencies_).round()
    array([24.])
    >>> mean, std = estimator.predict(y, return_std=True)
    """

    def __init__(
        self,
        *,
        sigma: float | str = 2.0,
        mu: float | str = 2.0,
        nu: float = np.pi / 2,
        eta: float = 0.1,
        noise_variance: float | None = None,
        lines: bool = True,
        baseline: str | None = "auto",
        spacing: ArrayLike | None = None,
        periodic: ArrayLike = False,
        center: bool = True,
        trend: str | None = "auto",
        layout: str = "grid",
        use_index: bool | str = "auto",
        outliers: str | None = None,
        solver: str = "auto",
        method: str = "marginal",
        derivative: str = "finite_difference",
        max_iter: int = 200,
        tol: float = 0.005,
        random_state: check.Seed = 0,
        verbose: int = 0,
        response: Response | None = None,
    ) -> None:
        self.sigma = sigma
        self.mu = mu
        self.nu = nu
        self.eta = eta
        self.noise_variance = noise_variance
        self.lines = lines
        self.baseline = baseline
        self.spacing = spacing
        self.periodic = periodic
        self.center = center
        self.trend = trend
        self.layout = layout
        self.use_index = use_index
        self.outliers = outliers
        self.solver = solver
        self.method = method
        self.derivative = derivative
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose
        self.response = response

    def fit(
        self,
        X: ArrayLike,
        y: None = None,
        errors: ArrayLike | None = None,
        *,
        times: ArrayLike | None = None,
    ) -> Self:
        """Learn the spectrum.

        Parameters
        ----------
        X : array-like of any dimension
            The data, with time on axis 0 and NaN where a value is missing. With a
            `response`, one value for each of its rows.
        y : None
            Ignored.
        errors : array-like, default=None
            Standard error of each value, added to the noise in quadrature. It is matched
            with X by its labels, or else must broadcast to the shape of X.
        times : array-like of shape (n_rows,), default=None
            The time of each row, as numbers, dates or time spans, in place of any that X
            holds. They may be uneven, unordered and repeated.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        learner, record, schema = field.read_training(self, self, X, errors, times)
        self._publish(model := learner.learn(record), schema)
        warn_about_fit(model, "X", nested=False)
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
            Whether to return the standard deviation too. The iterative solver
            estimates it from draws, to about 4%; on a cube's land and in the deepest cells
            of its large holes, to about 8%.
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
        """Return the log likelihood of X under the fitted spectrum, per observed value.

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
            In nats; higher is better. The iterative solver is accurate to about 0.001.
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

    def band_power(self, low: float, high: float) -> tuple[float, float]:
        """Return the variance of the noise-free field in a band of frequencies.

        Parameters
        ----------
        low, high : float
            The band's edges, in the units of ``frequencies_``. For a field they bound the
            size of the frequency along axis 0.

        Returns
        -------
        power : float
            The integral of ``psd_`` over the band.
        std : float
            Its standard deviation. A steady sinusoid counts with the amplitude that it has.
        """
        return band_power(fitted(self).model, low, high)

    def radial_psd(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the spectrum of a field by the size of the wavenumber.

        All axes count, so `spacing` should give them one unit.

        Returns
        -------
        wavenumbers : ndarray
            In cycles per unit of `spacing`, from 0 to the corners of ``frequencies_``. Beyond
            the lowest Nyquist frequency of any axis, the grid holds only a part of each ring.
        density : ndarray
            ``psd_`` summed round each ring. Its integral by the trapezoid rule is the variance
            of the noise-free field.
        """
        return radial_psd(fitted(self).model)

    def _publish(self, model: SpectrumModel, schema: Schema) -> None:
        self._fitted, report = Fitted(model, schema), model.report
        self.frequencies_: Any = model.frequencies
        self.psd_, self.log_psd_std_ = model.psd, report.log_psd_std
        self._publish_derived()
        self.tau_, self.delta_ = report.tau, report.delta
        self.line_frequencies_ = report.line_frequencies
        self.noise_variance_, self.mean_ = model.noise_variance, model.mean
        self.sigma_, self.mu_ = report.sigma, report.mu
        self.n_iter_, self.converged_ = report.n_iter, report.converged

    def _publish_derived(self) -> None:
        self.line_frequencies_std_, self.line_amplitudes_ = line_details(self._fitted.model)
        self.total_psd_ = self._fitted.model.total_psd


def as_estimator(
    template: SpectralDensityEstimator, model: SpectrumModel, schema: Schema
) -> SpectralDensityEstimator:
    """Return a copy of an unfitted estimator, as if it had learned this model."""
    estimator = copy(template).set_params(**model.overrides)
    if template.layout == "grid" and not schema.row_shape:
        # A panel's pool was learned from many records, and here takes one at a time.
        model = replace(model, geometry=replace(model.geometry, stacked=False))
    estimator._publish(model, schema)
    estimator.n_features_in_ = schema.row_shape[0] if schema.row_shape else 1
    return estimator
