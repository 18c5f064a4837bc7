"""The entry point of the spectrum fit: from a record and parameters to a `SpectrumModel`.

`Learner.learn` removes any trend, puts the record on a grid, standardises it, calls
`fit_spectrum`, and converts the result back to the user's units.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from .._data.gaps import occupied_rows
from .._data.record import Record, count_observed
from .._data.times import row_times_and_observed
from .._gp.conditioning.positions import row_positions
from .._gp.conditioning.routes import Router
from .._gp.conditioning.units import Stack
from .._gp.covariance import Covariance
from .._gp.mean.drift import with_trend
from .._gp.mean.trend import Coordinates, Trend, TrendProposal, propose_trend
from .._gp.solvers.select import resolve_solver
from .._gp.spectrum import MIN_OBSERVATIONS_FOR_SPECTRUM, Geometry, SpectrumModel
from .._utils import validation as check
from .._utils.fft import Grid
from .._utils.linalg import NUGGET
from .._utils.runtime import progress, single_threaded_blas, warn
from .gridding import RowPlacement, snap_if_nearly_regular
from .iterate import Fit, Settings, fit_spectrum, flat_fit
from .noise import with_trace_noise
from .objective.laplace import TYPICAL_SCALE, degrees_of_freedom
from .objective.prior import Hyperpriors
from .standardize import StandardizedData, mean_and_std, standardized_observations
from .summary import psd_and_report

# For a fill, the tolerance grows in proportion to the observations beyond this number, up to the
# factor below. At the default tolerance, a skipped iteration would have gained less than 0.002
# nats per observation.
MAX_OBSERVATIONS_AT_FULL_ACCURACY = 1000
MAX_TOLERANCE_FACTOR = 100
SLOPE_TOLERANCE = 1e-3  # the squared error of a solve for a slope, in its own variance


class _GriddedRecord(NamedTuple):
    """A record whose timestamps, if it had any, have been turned into cells or a response.

    Attributes
    ----------
    record : Record
        The values on the grid, or behind a response.
    geometry : Geometry
        The axes of the field.
    grid : Grid or None
        The padded grid, or None for the default one.
    is_snapped : bool
        Whether rows at uneven times were moved to their nearest cells.
    is_interpolated : bool
        Whether they became observations of an interpolant of the grid instead.
    """

    record: Record
    geometry: Geometry
    grid: Grid | None
    is_snapped: bool = False
    is_interpolated: bool = False


@dataclass(frozen=True)
class Learner:
    """Fits spectra with the parameters of a `SpectralDensityEstimator`.

    All attributes but the two below are that estimator's parameters, and are documented there.

    Attributes
    ----------
    seed : int
        Drawn from the estimator's `random_state`.
    overrides : dict
        The parameters that `with_params` has changed. They are stored in the fitted models.
    """

    sigma: float | str
    mu: float | str
    nu: float
    eta: float
    noise_variance: float | None
    lines: bool
    spacing: ArrayLike | None
    periodic: ArrayLike
    center: bool
    layout: str
    solver: str
    method: str
    derivative: str
    max_iter: int
    tol: float
    verbose: int
    seed: int
    baseline: str | None = "auto"
    trend: str | None = None
    overrides: dict[str, object] = field(default_factory=dict)

    @single_threaded_blas()
    def learn(self, record: Record, padded: Grid | None = None) -> SpectrumModel:
        """Fit a record's spectrum, on the grid `padded` or else on one chosen for the data.

        This issues no warnings. The caller passes the model to `warn_about_fit` for those.
        """
        count_observed(record)  # raises if there are none
        return self.learn_with_trend(record, lambda rest: self.learn_stationary(rest, padded))

    def with_params(self, **params: Any) -> "Learner":
        """Return a copy with some parameters changed, and recorded in `overrides`."""
        return replace(self, **params, overrides=self.overrides | params)

    def with_relaxed_tolerance(self, record: Record) -> "Learner":
        """Return a copy that stops once further iterations would not change this record's fill."""
        factor = record.n_observed / MAX_OBSERVATIONS_AT_FULL_ACCURACY
        return self.with_params(tol=self.tol * float(np.clip(factor, 1, MAX_TOLERANCE_FACTOR)))

    def for_auxiliary_series(self, stacked: bool) -> "Learner":
        """Return a copy for a quick fit of a derived, evenly spaced series, or a stack of them.

        The parameters that describe the user's data are reset, since they do not apply to
        residuals or component scores. No baseline or trend is fitted.
        """
        return replace(
            self,
            spacing=None,
            periodic=False,
            layout="rows" if stacked else "grid",
            center=True,
            noise_variance=None,
            baseline=None,
            trend=None,
            solver="auto",
            verbose=0,
        )

    def geometry(self, record: Record) -> Geometry:
        """Return the axes of a record's field, and check `spacing` and `periodic` against them."""
        shape = self._field_shape(record)
        # Axes of length 1 have no frequencies. A single value still counts as a series.
        axes = [axis for axis, n in enumerate(shape) if n > 1]
        if not axes:
            axes = [0]

        periodic = _select_axes("periodic", self.periodic, axes, len(shape))
        spacing = _select_axes("spacing", self.spacing, axes, len(shape))
        valid = all(map(check.is_flag, periodic))
        check.require(valid, "periodic", self.periodic, "True or False, or one for each axis")
        valid = all(s is None or (check.is_number(s) and 0 < s < np.inf) for s in spacing)
        check.require(valid, "spacing", self.spacing, "positive, or one such for each axis")
        if spacing[0] is None:
            spacing[0] = record.step

        has_time = axes[0] == 0
        return Geometry(
            window=tuple(shape[axis] for axis in axes),
            stacked=self.layout == "rows" or not has_time,
            periodic=tuple(map(bool, periodic)),
            spacing=tuple(float(step) if step else 1.0 for step in spacing),
            gain=record.response.gain if record.response else 1.0,
            has_time=has_time,
        )

    def _field_shape(self, record: Record) -> tuple[int, ...]:
        """Return the shape of one field: that behind any response, without an axis of records."""
        if record.response:
            shape = record.response.shape
            if self.layout == "rows":
                shape = record.values.shape[:1] + shape
        else:
            shape = record.values.shape
        if self.layout != "rows":
            return shape
        if len(shape) < 2:
            raise ValueError(
                f"layout='rows' needs one record in each row, but X has shape {shape}. "
                "Reshape it to (n_records, n_times), or give the estimator layout='grid'."
            )
        return shape[1:]

    def sets_spacing(self, record: Record) -> bool:
        """Return whether the `spacing` parameter gives a cell size for this record's time axis."""
        return self._given_spacing(record) is not None

    def _given_spacing(self, record: Record) -> float | None:
        """Return the `spacing` parameter's cell size for the time axis, or None if it has none."""
        # `geometry` falls back on the record's step, so an infinite step reveals the fallback.
        spacing = self.geometry(replace(record, step=np.inf)).spacing[0]
        return spacing if spacing < np.inf else None

    def on_grid(self, record: Record, column: Record) -> Record:
        """Put a record with nearly regular timestamps on a grid, and return any other as it is.

        `column` determines the geometry. It is one column of a table, or else the record itself.
        """
        geometry = self.geometry(column)
        if record.times is None or not geometry.has_time or geometry.periodic[0]:
            return record
        return snap_if_nearly_regular(record, geometry.stacked, self._given_spacing(column))

    def standardize(self, record: Record, padded: Grid | None = None) -> StandardizedData:
        """Return a record as standardised `Observations`, on the grid `padded` if one is given.

        These absorb the timestamps, standard errors and response, so that the fit treats all
        kinds of data alike.
        """
        count_observed(record)  # raises if there are none
        gridded = self._resolve_times(record, padded)
        record, geometry, grid = gridded.record, gridded.geometry, gridded.grid
        if not record.response:
            if geometry.has_open_ends and grid is None:
                record = record[occupied_rows(~np.isnan(record.values))]
            # Gridding and trimming may have changed the record's length and step.
            geometry = replace(self.geometry(record), stacked=geometry.stacked)
        if grid is None:
            grid = Grid.around(geometry.window, geometry.periodic)

        mean, std = mean_and_std(record, self.center)
        is_constant = std == 0
        scale = np.finfo(float).eps * max(abs(mean), 1) if is_constant else std
        data = standardized_observations(record, geometry, grid, mean, scale, self.solver)
        data.is_uneven = gridded.is_interpolated
        return StandardizedData(data, geometry, mean, float(scale), is_constant, gridded.is_snapped)

    def _resolve_times(self, record: Record, padded: Grid | None) -> _GriddedRecord:
        """Replace a record's timestamps with cells, or for a single series with interpolation."""
        geometry = self.geometry(record)
        record = self.on_grid(record, record).without_empty()
        if record.times is None or not geometry.has_time:
            return _GriddedRecord(record, geometry, padded)

        spacing = self._given_spacing(record)
        placement = RowPlacement.of(record, geometry.stacked, spacing, geometry.periodic[0])
        if placement.is_exact:
            return _GriddedRecord(placement.snapped(), geometry, padded)
        is_single_series = len(geometry.window) == 1 and geometry.has_open_ends
        if not is_single_series or self.method == "joint":
            return _GriddedRecord(placement.snapped(), geometry, padded, is_snapped=True)

        record, grid = placement.interpolated()
        geometry = Geometry(
            window=(placement.length,),
            stacked=False,
            periodic=(False,),
            spacing=(placement.cell if spacing is None else spacing,),
            observations_per_cell=record.n_observed / placement.length,
        )
        return _GriddedRecord(record, geometry, grid, is_interpolated=True)

    def remove_trend(self, record: Record) -> tuple[Record, TrendProposal | None]:
        """Return a record without the least-squares slopes that stand out in it, and these."""
        geometry = self.geometry(record)
        if not self.trend or not self.center or (geometry.stacked and record.response):
            return record, None
        values, _ = geometry.stack(record, self.solver)
        times = None
        if record.times is not None and geometry.has_time:
            times = row_times_and_observed(record, geometry.stacked)[0] / (record.step or 1.0)
        coordinates = Coordinates(values, times, record.response, geometry.stacked)
        proposal = propose_trend(coordinates, ~np.array(geometry.periodic))
        if proposal is None:
            return record, None
        residuals = proposal.subtract(coordinates, values).reshape(record.values.shape)
        return replace(record, values=residuals), proposal

    @single_threaded_blas()
    def learn_with_trend(
        self, record: Record, learn_spectrum: Callable[[Record], SpectrumModel]
    ) -> SpectrumModel:
        """Remove a record's trend, fit the spectrum of the rest, and refine the slopes under it."""
        residuals, proposal = self.remove_trend(record)
        model = learn_spectrum(residuals)
        if proposal is None:
            return model
        trend = proposal.trend
        prior = replace(trend, variances=proposal.prior_variances)
        if record.times is not None and not record.step:
            # A stored trend counts time in cells, whose size is only known after the fit.
            cell = model.geometry.spacing[0]
            trend, prior = trend.in_cells(cell), prior.in_cells(cell)
        # Each series of a stack gets its slope when it is filled.
        if not model.constant and not model.geometry.stacked:
            trend = _refine_slopes(model, residuals, trend, prior.variances)
        return with_trend(model, trend)

    def learn_stationary(self, record: Record, padded: Grid | None = None) -> SpectrumModel:
        """Fit the spectrum of a record with a constant mean."""
        standardized = self.standardize(record, padded)
        # Snapping adds noise. Without a baseline, the fit takes the spectrum's floor for noise.
        learner = self.with_params(baseline=None) if standardized.is_snapped else self
        fit = learner._fit(standardized, align=padded is None)
        return learner._to_model(fit, standardized)

    def _fit(self, standardized: StandardizedData, align: bool) -> Fit:
        """Run the optimiser. With `align`, it may change the padding to suit the data."""
        data = standardized.data
        with progress(self.verbose, "round") as advance:
            settings = self._settings(standardized.scale * np.sqrt(data.gain), align, advance)
            if standardized.is_degenerate:
                return flat_fit(data, settings)
            return fit_spectrum(data, settings)

    def _settings(
        self, noise_scale: float, align: bool, advance: Callable[[str], None]
    ) -> Settings:
        """Return the optimiser's settings.

        `noise_scale` is the standard deviation, in the user's units, of noise whose standardised
        level is 1. `advance` is called with a progress note after each outer iteration.
        """
        prior_scales = {name: getattr(self, name) for name in Hyperpriors._fields}
        tuned = tuple(name for name, value in prior_scales.items() if value == "auto")
        initial_scales = prior_scales | dict.fromkeys(tuned, TYPICAL_SCALE)
        return Settings(
            hyper=Hyperpriors(**initial_scales),
            tuned=tuned,
            noise=None if self.noise_variance is None else self.noise_variance / noise_scale**2,
            lines=self.lines,
            baseline=self.baseline is not None,
            align=align,
            solver=self.solver,
            method=self.method,
            derivative=self.derivative,
            max_iter=self.max_iter,
            tol=self.tol,
            seed=self.seed,
            report=lambda gain: advance(f"gained {gain:.3g} nats"),
        )

    def _to_model(self, fit: Fit, standardized: StandardizedData) -> SpectrumModel:
        """Convert a fit of standardised data to a model in the user's units."""
        data, geometry, scale = standardized.data, standardized.geometry, standardized.scale
        grid = fit.spectrum.knots.grid

        has_noise = fit.spectrum.noise > 0
        noise_variance = self.noise_variance
        if noise_variance is None:
            if not has_noise and not standardized.is_degenerate:
                fit = fit._replace(spectrum=with_trace_noise(fit.spectrum))
            noise_variance = fit.spectrum.noise * data.gain * scale**2
        psd, report = psd_and_report(fit, scale, geometry.spacing)

        if geometry.observations_per_cell:
            # Count a quarter of the padding as window, so a slightly longer record keeps the grid.
            geometry = replace(geometry, window=((3 * geometry.window[0] + grid.size) // 4,))

        if data.is_uneven:
            row_treatment = "interpolated"
        elif standardized.is_snapped:
            row_treatment = "snapped"
        else:
            row_treatment = "grid"

        return SpectrumModel(
            geometry=geometry,
            grid_shape=grid.shape,
            psd=psd,
            noise_variance=float(noise_variance),
            mean=standardized.mean,
            scale=scale,
            center=self.center,
            constant=standardized.is_constant,
            n_observed=data.n_observed,
            degrees_of_freedom=degrees_of_freedom(fit.hamiltonian, fit.spectrum),
            solver=self.solver,
            seed=self.seed,
            report=report,
            overrides=self.overrides,
            choices={
                "solver": resolve_solver(data.on(grid), self.solver),
                "rows": row_treatment,
                "baseline": fit.spectrum.prior.baseline is not None,
                "white_noise": has_noise,
            },
        )


def _select_axes(name: str, value: Any, axes: list[int], n_axes: int) -> list[Any]:
    """Return a parameter's unchecked values for some of `n_axes` axes.

    The user may give one value, one for every axis, or one for each of just these axes.
    """
    if np.ndim(value) == 1 and len(value) == len(axes):
        return list(value)
    return [check.per_axis(name, value, n_axes)[axis] for axis in axes]


def _refine_slopes(
    model: SpectrumModel, residuals: Record, trend: Trend, prior_variances: np.ndarray
) -> Trend:
    """Return the posterior of a single record's slopes, by generalised least squares.

    `residuals` are the record minus `trend`. The slopes' prior has the mean 0, and the level is
    free, since it would otherwise have to explain part of a slope's error.
    """
    stack = Stack(*model.stack(residuals))
    positions = row_positions(model.geometry, residuals)
    ramps = trend.ramps(Coordinates(stack.values, positions, residuals.response))
    # The ramps are solved for at the size of their first errors, which the tolerance suits.
    axes = prior_variances > 0
    sizes = np.sqrt(trend.variances[axes] + NUGGET * prior_variances[axes])
    level = np.full_like(ramps[:1], model.scale / np.sqrt(model.n_observed))
    basis = np.concatenate([(ramps[axes].T * sizes).T, level])
    router = Router(Covariance([model]), model.solver, approximate=True)
    gram = router.condition(stack, residuals).solve(basis, SLOPE_TOLERANCE).gram(1)[0]

    prior_precision = np.append(sizes**2 / prior_variances[axes], NUGGET)
    prior_mean = np.append(-trend.slopes[axes] / sizes, 0)
    covariance = np.linalg.inv(gram[1:, 1:] + np.diag(prior_precision))
    corrections = covariance @ (gram[1:, 0] + prior_precision * prior_mean)
    slopes, variances = trend.slopes.copy(), np.zeros(len(axes))
    slopes[axes] += sizes * corrections[:-1]
    variances[axes] = sizes**2 * covariance.diagonal()[:-1]
    return replace(trend, slopes=slopes, variances=variances)


def warn_about_fit(model: SpectrumModel, subject: str, nested: bool) -> None:
    """Warn if a fit did not converge, or had too few observations.

    `subject` names the data in the message. `nested` says whether an imputer made the fit.
    """
    report = model.report
    warn_if_solver_failed(report.solves_converged, nested)
    if report.solves_converged and not report.converged:
        remedy = check.advise(f"max_iter={10 * max(report.n_iter, 20)}", nested)
        warn(
            f"The spectrum of {subject} did not converge in max_iter={report.n_iter} iterations. "
            f"To allow more, {remedy}.",
            ConvergenceWarning,
        )
    if model.n_observed < MIN_OBSERVATIONS_FOR_SPECTRUM:
        warn(
            f"{subject} has only {model.n_observed} observed value(s), too few for a "
            "spectrum. Gaps get their mean, and the standard deviations are not reliable."
        )


def warn_if_solver_failed(converged: bool, nested: bool) -> None:
    """Warn unless conjugate gradients converged. `nested` says whether an imputer ran them."""
    if not converged:
        remedy = check.advise("noise_variance=...", nested)
        warn(
            "Conjugate gradients stopped before they converged, so the result is inexact. "
            f"To help them converge, {remedy} with a larger noise level, or solver='dense' if "
            "there are few observed values, and fit again.",
            ConvergenceWarning,
        )
