"""`SpectralDensityEstimator`, which learns a power spectrum without a parametric form."""

from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._gp.spectrum import SpectrumModel
from .._io.options import Schema
from .._spectrum.learn import warn_about_fit
from .._spectrum.lines.significance import line_details
from .._spectrum.summary import band_power, radial_psd
from .._utils import validation as check
from . import field_workflow
from .base import Fitted, GappyEstimator, count_features, fitted
from .response import Response


class SpectralDensityEstimator(GappyEstimator):
    r"""Learn the power spectrum of a noisy series or field with gaps.

    The spectrum says how the variance of the data is distributed over frequencies. It is estimated
    directly from the observed values, with error bars, and its cycles are listed with the
    probability that they are chance. :meth:`predict` gives the signal without its noise. Below,
    that signal is called the *field*, also if it is a series.

    The log spectrum is a smooth part :math:`\tau`, plus a part :math:`\tan\delta` that makes sharp
    peaks. Their priors favour a power law, with peaks only where the data support them. The fit
    finds the most probable spectrum, by the method of Frank, Steininger and Enßlin that
    :doc:`/theory` describes.

    `sigma`, `mu`, `nu` and `eta` are the scales of the priors: a smaller value regularises
    more. Each may be from 1e-6 to 1e6. To tune one, search a logarithmic grid around its
    default, such as a tenth of it to ten times it.

    Read more in the :ref:`user guide <spectrum>`.

    Parameters
    ----------
    sigma : float or "auto", default=2.0
        Prior scale of the curvature of the smooth part against log frequency. A smaller value
        keeps the spectrum closer to a power law. ``"auto"`` chooses it by the Laplace
        approximation of the evidence (the marginal likelihood).
    mu : float or "auto", default=2.0
        Like `sigma`, for the part that makes sharp peaks.
    nu : float, default=pi/2
        Prior scale of the magnitude of :math:`\delta`, which is 0 without a peak and approaches
        pi/2 at a very high one. A smaller value suppresses peaks.
    eta : float, default=0.1
        Prior scale of the curvature of both parts against frequency itself, which matters near
        frequency zero. In a series, it applies to the difference between the smooth part and
        the log spectrum of a random walk.
    noise_variance : float or None, default=None
        Variance of the white measurement noise; 0 for exact data. None learns it. The result
        is close to 0 unless a spectrum that levels off at high frequencies fits the data
        better than one that keeps falling.
    lines : bool, default=True
        Whether to search a series for narrow spectral lines, such as daily or tidal cycles.
        A field is not searched, and its peaks are modelled by :math:`\delta` alone.
    baseline : "auto" or None, default="auto"
        The spectrum on which the prior of a series is centred. ``"auto"`` uses an ARMA
        spectrum or a power law, if that raises the evidence. None uses the spectrum of a
        random walk, and attributes the lowest level of the data's spectrum to noise.
    spacing : float, sequence of float or None, default=None
        Distance between samples on each axis of the field. None takes it from the
        time index, in seconds, and is 1 otherwise. On a regular grid it only sets the units of
        the fitted attributes. With uneven times it is the step of the grid on which the field
        is represented, in the units of the times; None then chooses one that suits the data.
    periodic : bool or sequence of bool, default=False
        Whether each axis of the field wraps around, as longitude does. Other axes are padded.
        New data of another length wrap around at that length, so do not forecast along a
        periodic axis.
    center : bool, default=True
        Whether to estimate the mean. False fixes it at 0.
    trend : "auto" or None, default="auto"
        ``"auto"`` adds a linear trend to the mean, as far as the data show more of a slope than
        chance gives. Forecasts continue it, and the spectrum is that of the detrended data. With
        ``layout="rows"``, each record has its own slope. None keeps the mean constant, as do
        ``center=False`` and a periodic axis.
    layout : {"grid", "rows"}, default="grid"
        With ``"grid"``, X is one field. With ``"rows"``, each ``X[i]`` is an
        independent field, and all have the same spectrum.
    use_index : "auto" or bool, default="auto"
        ``"auto"`` takes the time of each row from a time index, or else from the only column
        of dates, so that absent timestamps are gaps. True also reads a numeric index as time.
        False always treats the rows as consecutive samples.
    outliers : "ignore" or None, default=None
        ``"ignore"`` treats outliers, such as spikes, as gaps in every method.
    solver : {"auto", "dense", "iterative"}, default="auto"
        ``"dense"`` is exact, and its cost grows with the cube of the number of observed values.
        ``"iterative"`` uses FFTs and conjugate gradients. ``"auto"`` picks the faster.
    method : {"marginal", "joint"}, default="marginal"
        Whether to integrate the field out, or to maximise over it as well.
    derivative : {"finite_difference", "fourier"}, default="finite_difference"
        How the derivatives in the priors are discretised.
    max_iter : int, default=200
        Maximum number of outer iterations. Each solves for the field once, and then updates
        the spectrum by L-BFGS.
    tol : float, default=0.005
        The fit stops when an outer iteration improves the objective by less than
        ``tol * sqrt(n_observed)`` nats.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the random probe vectors of the iterative solver.
    verbose : int, default=0
        If positive, show a progress bar.
    response : Response or None, default=None
        How the data depend on the field, if they are not simply its cells: means over blocks, a
        blur, scattered stations or any matrix. The values of X are matched with the response's
        rows by position, and the results are fields of shape ``response.shape``. The noise is
        added to the data, after the response.

    Attributes
    ----------
    frequencies_ : ndarray, or tuple of ndarray
        In cycles per unit of `spacing` or of the times. For dates they are in Hz, unless `spacing`
        is given. For a series they ascend from zero. For a field there is one array for each axis
        longer than 1, which ascends from negative to positive frequencies.
    psd_ : ndarray
        Power spectral density of the field without the noise. For a series it is
        one-sided, as from :func:`scipy.signal.welch`. Its sum times the size of a frequency bin
        is the variance of the field.
    total_psd_ : ndarray
        ``psd_`` plus the density of the noise, which is what Welch's method estimates.
    log_psd_std_ : ndarray
        Standard deviation of ``log(psd_)``, by the Laplace approximation.
    tau_, delta_ : ndarray
        The smooth and the peaked part: ``exp(tau_ + tan(delta_))`` is the two-sided
        density. ``tau_`` includes any baseline.
    line_frequencies_ : ndarray
        Frequencies of the spectral lines, ascending. Each is that of the best-fitting sinusoid,
        and may lie between the entries of ``frequencies_``.
    line_frequencies_std_ : ndarray
        Their standard errors, which are larger for a line whose frequency drifts.
    line_amplitudes_ : ndarray
        The amplitudes of those sinusoids, in the units of the data.
    line_amplitudes_std_ : ndarray
        Their standard errors.
    line_false_alarm_ : ndarray
        For each line, the chance that the rest of the spectrum alone would give one as strong, at
        any frequency. Below 0.01, a line is hardly chance. The summit of a broad peak gets a high
        value, since the flanks of that peak explain it.
    noise_variance_ : float
        The variance of the noise, learned or given.
    mean_ : float
        The mean of the training data, or 0 with ``center=False``.
    sigma_, mu_ : float
        The values of `sigma` and `mu` that were used.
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

    _fitted: Fitted[SpectrumModel]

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
            `response`, one value for each row of its matrix.
        y : None
            Ignored.
        errors : array-like, default=None
            Standard error of each value, added to the noise in quadrature. It is matched
            with X by its labels, or else must broadcast to the shape of X.
        times : array-like of shape (n_rows,), default=None
            The time of each row, as numbers, dates or time spans, in place of any times
            in X. They may be uneven, unordered and repeated.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        learner, record, schema = field_workflow.prepare_fit(self, self, X, errors, times)
        model = learner.learn(record)
        self._set_fitted(model, schema)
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

        Some spectra are alike with and without noise. Where the data cannot tell, the result
        allows for more noise than ``noise_variance_``, so that it covers the field in both cases.

        Parameters
        ----------
        X : array-like
            Data shaped like the training data, but of any length along axis 0.
        return_std : bool, default=False
            Whether to return the standard deviation too. The iterative solver
            estimates it from random draws, with an error of about 4%. In a stack of maps, the
            error is about 8% at locations that are never observed and deep inside large holes.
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

    def spectrogram(
        self, X: ArrayLike, window: Any, *, times: ArrayLike | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the spectrum of a series in overlapping windows, to show how it changes.

        A window without gaps has the density that :func:`scipy.signal.spectrogram` gives with
        ``nperseg=window, noverlap=window // 2``. The emptier a window is, the closer its density
        comes to that of the whole record, ``total_psd_``.

        Parameters
        ----------
        X : array-like
            One series, as in :meth:`predict`.
        window : int, str or timedelta
            The length of a window, as a number of rows or a time span such as ``"7D"``. At uneven
            times, a row counts as the median step. A longer window resolves frequencies better,
            and changes in time worse.
        times : array-like of shape (n_rows,), default=None
            As in :meth:`fit`.

        Returns
        -------
        frequencies : ndarray of shape (n_frequencies,)
            In the units of ``frequencies_``.
        times : ndarray of shape (n_windows,)
            The centre of each window. For dated data they are dates, in UTC if X has a time zone.
        psd : ndarray of shape (n_frequencies, n_windows)
            The one-sided density, including the noise.
        """
        return field_workflow.spectrogram(self, X, window, times)

    def band_power(self, low: float, high: float) -> tuple[float, float]:
        """Return the variance of the noise-free field in a band of frequencies.

        Parameters
        ----------
        low, high : float
            The band's edges, in the units of ``frequencies_``. For a field they bound the
            absolute value of the frequency along axis 0.

        Returns
        -------
        power : float
            The integral of ``psd_`` over the band.
        std : float
            Its standard deviation. The amplitude of a steady sinusoid is treated as fixed, and
            not as a random draw from the spectrum.
        """
        return band_power(fitted(self).model, low, high)

    def radial_psd(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the spectrum of a field as a function of the magnitude of the wavenumber.

        The magnitude combines all axes, so `spacing` should be in the same unit for each.

        Returns
        -------
        wavenumbers : ndarray
            In cycles per unit of `spacing`, from 0 to the largest magnitude in ``frequencies_``.
            Beyond the lowest Nyquist frequency of any axis, the grid covers only a part of each
            ring of equal magnitude.
        density : ndarray
            ``psd_`` summed over each ring. Its integral by the trapezoid rule is the variance
            of the noise-free field.
        """
        return radial_psd(fitted(self).model)

    def _set_fitted(self, model: SpectrumModel, schema: Schema) -> None:
        """Store a fitted model, and set the public attributes that describe it."""
        self._fitted = Fitted(model, schema)
        report = model.report
        self.frequencies_: Any = model.frequencies
        self.psd_ = model.psd
        self.log_psd_std_ = report.log_psd_std
        self._set_derived_attributes()
        self.tau_ = report.tau
        self.delta_ = report.delta
        self.line_frequencies_ = report.line_frequencies
        self.noise_variance_ = model.noise_variance
        self.mean_ = model.mean
        self.sigma_ = report.sigma
        self.mu_ = report.mu
        self.n_iter_ = report.n_iter
        self.converged_ = report.converged

    def _set_derived_attributes(self) -> None:
        """Set the attributes that are computed from the model, after a fit or unpickling."""
        lines = line_details(self._fitted.model)
        self.line_frequencies_std_ = lines.frequencies_std
        self.line_amplitudes_ = lines.amplitudes
        self.line_amplitudes_std_ = lines.amplitudes_std
        self.line_false_alarm_ = lines.false_alarm
        self.total_psd_ = self._fitted.model.total_psd


def as_fitted_estimator(
    template: SpectralDensityEstimator, model: SpectrumModel, schema: Schema
) -> SpectralDensityEstimator:
    """Return a copy of an unfitted estimator that holds `model`, as if it had learned it.

    The copy also gets the parameters that the imputer overrode when it fitted the model.
    """
    estimator = copy(template).set_params(**model.overrides)
    if template.layout == "grid" and not schema.row_shape:
        # A pooled model is learned from a stack of series, but this estimator takes a single one.
        model = replace(model, geometry=replace(model.geometry, stacked=False))
    estimator._set_fitted(model, schema)
    estimator.n_features_in_ = count_features(schema.row_shape)
    return estimator
