"""The estimator of the power spectrum."""

import warnings
from dataclasses import replace
from math import prod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from . import _validation as check
from ._conditional import Conditional, Model, significant, trust, warn_unsolved
from ._containers import Record, check_features, read
from ._core.data import Data
from ._core.fit import Fit, Settings, fit_spectrum, flat_fit
from ._core.grid import Grid
from ._core.spectrum.laplace import TYPICAL_SCALE, degrees_of_freedom, log_power_variance
from ._core.spectrum.prior import Hyperpriors
from ._runtime import progress, single_threaded_blas
from ._time import Step, step_size

FORMAT_VERSION = 1  # of the fitted state; see "Pickles" in CONTRIBUTING.md
FEWEST = 3  # observed values from which a spectrum is learned


class SpectralDensityEstimator(BaseEstimator):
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
        How far both parts may bend against frequency itself, which matters near zero.
    noise_variance : float or None, default=None
        Variance of the white measurement noise; 0 for perfect data. None learns it
        as the white floor of the spectrum.
    lines : bool, default=True
        Whether to look for narrow spectral lines, such as daily or tidal cycles.
        This applies to series; a field's peaks are left to the prior.
    spacing : float, sequence of float or None, default=None
        Distance between samples on each axis of the field. None takes it from the
        time index, in seconds, and is 1 otherwise. It only sets the units of the
        fitted attributes.
    periodic : bool or sequence of bool, default=False
        Whether each axis of the field wraps round. Other axes are padded. New data of
        another length wraps at its own length, so do not forecast along such an axis.
    center : bool, default=True
        Whether to estimate the mean. False fixes it at 0.
    layout : {"grid", "rows"}, default="grid"
        With ``"grid"``, X is one field. With ``"rows"``, each ``X[i]`` is an
        independent field, and all share one spectrum.
    use_index : "auto" or bool, default="auto"
        ``"auto"`` places rows by a DatetimeIndex, PeriodIndex or TimedeltaIndex, so
        that absent stamps are gaps. True also reads a numeric index as time. False
        always reads rows by position.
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

    Attributes
    ----------
    frequencies_ : ndarray, or tuple of ndarray
        In cycles per unit of `spacing`: from zero up for a series, and a tuple of
        ascending two-sided axes for a field. Axes of length 1 have none.
    psd_ : ndarray
        Power spectral density of the field without the noise. For a series it is
        one-sided, as from :func:`scipy.signal.welch`. Times the frequency cell, it
        sums to the field's variance.
    log_psd_std_ : ndarray
        Standard deviation of ``log(psd_)``, by the Laplace approximation.
    tau_, delta_ : ndarray
        The smooth and the peaked part: ``exp(tau_ + tan(delta_))`` is the two-sided
        density.
    line_frequencies_ : ndarray
        Frequencies of the lines found, ascending.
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
        spacing: ArrayLike | None = None,
        periodic: ArrayLike = False,
        center: bool = True,
        layout: str = "grid",
        use_index: bool | str = "auto",
        solver: str = "auto",
        method: str = "marginal",
        derivative: str = "finite_difference",
        max_iter: int = 200,
        tol: float = 0.005,
        random_state: check.Seed = 0,
        verbose: int = 0,
    ) -> None:
        self.sigma = sigma
        self.mu = mu
        self.nu = nu
        self.eta = eta
        self.noise_variance = noise_variance
        self.lines = lines
        self.spacing = spacing
        self.periodic = periodic
        self.center = center
        self.layout = layout
        self.use_index = use_index
        self.solver = solver
        self.method = method
        self.derivative = derivative
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: ArrayLike, y: None = None, errors: ArrayLike | None = None) -> Self:
        """Learn the spectrum.

        Parameters
        ----------
        X : array-like of any dimension
            The data, with time on axis 0 and NaN where a value is missing.
        y : None
            Ignored.
        errors : array-like, default=None
            Standard error of each value, added to the noise in quadrature. It must
            broadcast to the shape of X.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self.__dict__.pop("psd_", None)  # so that a failed fit does not pass for the last one
        self._check_params()
        record = read(X, errors, use_index=self._reads_index())
        check_features(self, X, record, reset=True)
        self._fit_array(record.values, record.errors, record.step)
        self._warn_about_fit("X")
        return self

    def predict(
        self, X: ArrayLike, return_std: bool = False, errors: ArrayLike | None = None
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Return the posterior mean of the noise-free field in every cell.

        Parameters
        ----------
        X : array-like
            Data shaped like the training data, but of any length along axis 0.
        return_std : bool, default=False
            Whether to return the standard deviation too. The iterative solver
            estimates it with up to a few hundred draws, to about 4% on small grids.
        errors : array-like, default=None
            As in :meth:`fit`.

        Returns
        -------
        mean : ndarray with the shape of X
            The posterior mean.
        std : ndarray with the shape of X
            Its standard deviation, without the noise. Only if `return_std`.
        """
        record = self._read_new(X, errors)
        mean, *std = map(record.restore, self._fill(record, return_std))
        return (mean, std[0]) if return_std else mean

    def score(self, X: ArrayLike, y: None = None, errors: ArrayLike | None = None) -> float:
        """Return the log likelihood of X under the fitted spectrum, per observed value.

        Parameters
        ----------
        X : array-like
            As in :meth:`predict`.
        y : None
            Ignored.
        errors : array-like, default=None
            As in :meth:`fit`.

        Returns
        -------
        score : float
            In nats; higher is better. The iterative solver is accurate to about 0.001.
        """
        record = self._read_new(X, errors)
        n_observed = count_observed(record.values)
        with single_threaded_blas():
            posterior = self._condition(record)
            score = posterior.log_likelihood() / n_observed
        warn_unsolved(posterior.converged)
        return score

    def sample(
        self,
        X: ArrayLike,
        n_samples: int = 1,
        random_state: check.Seed = None,
        errors: ArrayLike | None = None,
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

        Returns
        -------
        draws : ndarray of shape (n_samples,) + X.shape
            The draws.
        """
        check.check_count("n_samples", n_samples, 1)
        record = self._read_new(X, errors)
        with single_threaded_blas():
            posterior = self._condition(record)
            draws = posterior.draw(n_samples, check.draw_seed(random_state), field=True)
        warn_unsolved(posterior.converged)
        return record.restore(draws.reshape(n_samples, *record.values.shape), lead=1)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.three_d_array = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "psd_")

    def _check_params(self) -> None:
        for name in ("sigma", "mu", "nu", "eta"):
            value, tunable = getattr(self, name), name in ("sigma", "mu")
            valid = check.is_number(value) and 1e-6 <= value <= 1e6
            valid = valid or (tunable and check.is_option(value, "auto"))
            check.require(valid, name, value, "from 1e-6 to 1e6" + " or 'auto'" * tunable)
        noise: Any = self.noise_variance
        valid = noise is None or (check.is_number(noise) and 0 <= noise < np.inf)
        check.require(valid, "noise_variance", noise, "None or a finite number, at least 0")
        valid = check.is_number(self.tol) and 0 < self.tol < np.inf
        check.require(valid, "tol", self.tol, "a positive number")
        valid = check.is_flag(self.use_index) or check.is_option(self.use_index, "auto")
        check.require(valid, "use_index", self.use_index, "'auto', True or False")
        check.check_flag("lines", self.lines)
        check.check_flag("center", self.center)
        check.check_option("layout", self.layout, "grid", "rows")
        check.check_option("solver", self.solver, "auto", "dense", "iterative")
        check.check_option("method", self.method, "marginal", "joint")
        check.check_option("derivative", self.derivative, "finite_difference", "fourier")
        check.check_count("max_iter", self.max_iter, 1)
        check.check_verbose(self.verbose)

    def _reads_index(self) -> bool | str:
        return self.layout == "grid" and self.use_index

    def _fit_array(
        self,
        values: np.ndarray,
        errors: np.ndarray | None,
        step: Step | None,
        padded: Grid | None = None,
    ) -> Self:
        """Fit validated, regularly spaced values, and leave any warning to the caller."""
        n_observed = count_observed(values)
        self._set_geometry(values.shape, step)
        self.mean_, spread = _location_and_spread(values, errors, self.center)
        self._scale = spread or np.finfo(float).eps * max(abs(self.mean_), 1)
        self._n_observed, self._constant = n_observed, not spread
        self._seed = check.draw_seed(self.random_state)
        values, errors = self._to_records(values, errors)
        grid = padded or Grid.around(self._window, self._periodic)
        bars = None if errors is None else significant(errors / self._scale)
        data = Data(grid, (values - self.mean_) / self._scale, bars)

        with single_threaded_blas(), progress(self.verbose, "round") as advance:
            settings = replace(
                self._settings(),
                align=padded is None,
                report=lambda gain: advance(f"gained {gain:.3g} nats"),
            )
            learn = flat_fit if self._constant or n_observed < FEWEST else fit_spectrum
            self._store(learn(data, settings))
        return self

    def _settings(self) -> Settings:
        scales = {name: getattr(self, name) for name in Hyperpriors._fields}
        tuned = tuple(name for name, value in scales.items() if value == "auto")
        return Settings(
            hyper=Hyperpriors(**scales | dict.fromkeys(tuned, TYPICAL_SCALE)),
            tuned=tuned,
            noise=None if self.noise_variance is None else self.noise_variance / self._scale**2,
            lines=self.lines,
            solver=self.solver,
            method=self.method,
            derivative=self.derivative,
            max_iter=self.max_iter,
            tol=self.tol,
            seed=self._seed,
        )

    def _set_geometry(self, shape: tuple[int, ...], step: Step | None) -> None:
        """Decide which axes of X carry frequencies, with what spacing and periodicity."""
        rows = self.layout == "rows"
        if rows and len(shape) < 2:
            raise ValueError(
                f"layout='rows' needs one record in each row, but X has shape {shape}. "
                "Reshape it to (n_records, n_times), or set layout='grid'."
            )
        field = shape[rows:]
        kept = [axis for axis, n in enumerate(field) if n > 1] or [0]

        def of_kept(name: str, value: Any) -> list[Any]:
            if np.ndim(value) == 1 and len(value) == len(kept):
                return list(value)
            return [check.per_axis(name, value, len(field))[axis] for axis in kept]

        periodic, spacing = of_kept("periodic", self.periodic), of_kept("spacing", self.spacing)
        valid = all(map(check.is_flag, periodic))
        check.require(valid, "periodic", self.periodic, "True or False, or one for each axis")
        valid = all(s is None or (check.is_number(s) and 0 < s < np.inf) for s in spacing)
        check.require(valid, "spacing", self.spacing, "positive, or one such for each axis")
        if step is not None and spacing[0] is None:
            spacing[0] = step_size(step)
        self._window = tuple(field[axis] for axis in kept)
        self._stacked = rows or kept[0] > 0  # axis 0 counts records, not time
        self._periodic = tuple(map(bool, periodic))
        self._spacing = tuple(float(s or 1) for s in spacing)
        self._step, self._row_shape = step, shape[1:]
        self.n_features_in_ = shape[1] if len(shape) > 1 else 1

    def _to_records(
        self, values: np.ndarray, errors: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Reshape to (n_records, *window)."""
        shape = (-1, *self._window) if self._stacked else (1, -1, *self._window[1:])
        values = values.reshape(shape)
        if self.solver == "dense":
            counts = np.count_nonzero(~np.isnan(values.reshape(len(values), -1)), axis=1)
            if np.linalg.norm(counts) > check.MAX_DENSE:
                raise ValueError(
                    f"solver='dense' takes about {check.MAX_DENSE:,} observed values at "
                    f"most, but X has {counts.sum():,}. Set solver='iterative'."
                )
        return values, None if errors is None else errors.reshape(shape)

    def _store(self, fit: Fit) -> None:
        spectrum, knots = fit.spectrum, fit.spectrum.knots
        grid = knots.grid
        t = knots.spread(spectrum.theta[:, 1])
        density = np.exp(knots.spread(spectrum.log_power).clip(-100, 100)) + spectrum.floor
        density *= self._scale**2 * prod(self._spacing)
        variance = knots.spread(log_power_variance(fit.hamiltonian, spectrum))
        attributes = [density, np.log(density) - t, np.arctan(t), np.sqrt(variance)]
        if grid.ndim == 1:
            self.frequencies_: Any = fft.rfftfreq(grid.size, self._spacing[0])
            attributes[0] = density * grid.multiplicity
        else:
            axes = map(fft.fftfreq, grid.shape, self._spacing)
            self.frequencies_ = tuple(fft.fftshift(axis) for axis in axes)
            attributes = [fft.fftshift(grid.unfold(half)) for half in attributes]
        self.psd_, self.tau_, self.delta_, self.log_psd_std_ = attributes
        self.line_frequencies_ = _line_centres(knots.lines, density) / (
            grid.shape[0] * self._spacing[0]
        )
        learned = spectrum.noise * self._scale**2
        self.noise_variance_ = float(
            learned if self.noise_variance is None else self.noise_variance
        )
        self.sigma_, self.mu_ = map(float, spectrum.hyper[:2])
        self.n_iter_ = len(fit.gains)
        self.converged_ = bool(fit.converged and fit.solves_converged)
        self._solves_converged = fit.solves_converged
        self._degrees_of_freedom = degrees_of_freedom(fit.hamiltonian, spectrum)
        self._grid_shape = grid.shape
        self._format_version = FORMAT_VERSION

    def _warn_about_fit(self, subject: str) -> None:
        warn_unsolved(self._solves_converged)
        if self._solves_converged and not self.converged_:
            warnings.warn(
                f"The spectrum of {subject} did not converge in max_iter={self.max_iter} "
                "rounds. Raise max_iter or tol.",
                ConvergenceWarning,
                stacklevel=3,
            )
        if self._n_observed < FEWEST:
            warnings.warn(
                f"{subject} has only {self._n_observed} observed value(s), too few for a "
                "spectrum. Gaps get their mean, and the error bars are not reliable.",
                stacklevel=3,
            )

    def _model(self) -> Model:
        """Undo the units and the layout of the fitted attributes."""
        grid = Grid(self._grid_shape)
        if grid.ndim == 1:
            density = self.psd_ / grid.multiplicity
        else:
            density = grid.fold(fft.ifftshift(self.psd_))
        noise = self.noise_variance_ / self._scale**2
        spectrum = density / (self._scale**2 * prod(self._spacing)) + noise
        return Model(
            grid,
            spectrum,
            noise,
            self.mean_,
            self._scale,
            self.center,
            self._periodic,
            self._window,
            self.solver,
            self._seed,
        )

    def _read_new(self, X: ArrayLike, errors: ArrayLike | None) -> Record:
        check_is_fitted(self)
        record = read(X, errors, use_index=self._reads_index(), step=self._step)
        check_features(self, X, record, reset=False)
        return record

    def _condition(self, record: Record) -> Conditional:
        return Conditional([self._model()], *self._to_records(record.values, record.errors))

    def _fill(self, record: Record, return_std: bool) -> list[np.ndarray]:
        """Return the field on the record's grid, and its standard deviation if asked."""
        with single_threaded_blas():
            posterior = self._condition(record)
            results = [posterior.mean(field=True)]
            if return_std:
                results.append(posterior.std(np.ones(results[0].shape, bool), field=True))
        warn_unsolved(posterior.converged)
        return [result.reshape(record.values.shape) for result in results]


def count_observed(values: np.ndarray) -> int:
    n_observed = values.size - int(np.count_nonzero(np.isnan(values)))
    if not n_observed:
        raise ValueError(
            f"X has no observed values: all {values.size} are missing. Pass data with at "
            "least one number."
        )
    return n_observed


def _location_and_spread(
    values: np.ndarray, errors: np.ndarray | None, center: bool
) -> tuple[float, float]:
    """Return the mean, and the RMS about it, which is exactly 0 for constant data."""
    observed = ~np.isnan(values)
    known, weights = values[observed], None
    if known.min() == known.max() and (center or not known[0]):
        return float(known[0]), 0.0
    if errors is not None:
        typical = np.ptp(np.quantile(known, [0.16, 0.84])) or np.ptp(known) or abs(known[0])
        weights = trust(known, errors[observed], typical)
    mean = float(np.average(known, weights=weights)) if center else 0.0
    spread = float(np.sqrt(np.average((known - mean) ** 2, weights=weights)))
    if spread < 1e-140:
        raise ValueError(
            f"X varies by only {np.ptp(known):.3g}, too little for its power to be a "
            "floating-point number. Rescale X."
        )
    return mean, spread


def _line_centres(lines: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Locate each line between the modes, at the centre of its amplitude."""
    if not len(lines):
        return np.empty(0)
    near = np.minimum(lines[:, None] + np.arange(-1, 2), len(density) - 1)
    return np.average(near, axis=1, weights=np.sqrt(density[near]))
