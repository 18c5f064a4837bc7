"""From a record and the estimator's parameters to a `SpectrumModel`."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._data.observations import Observations, significant
from .._data.record import Record, count_observed, occupied
from .._gp.mean import trend_drift
from .._gp.process import GaussianProcess, solver_for
from .._gp.spectrum import FEWEST, Geometry, SpectrumModel
from .._gp.trend import Frame, Trend
from .._utils import validation as check
from .._utils.fft import Grid
from .._utils.runtime import progress, single_threaded_blas, warn
from .gridding import Layout, on_grid
from .iterate import Fit, Settings, fit_spectrum, flat_fit
from .noise import with_least_noise
from .objective.laplace import TYPICAL_SCALE, degrees_of_freedom
from .objective.prior import Hyperpriors
from .summary import in_units

# An eased tolerance grows with the values beyond so many, up to this factor. At the default, a
# round that is left out would have gained under 0.002 nats a value.
EASE_FROM, MAX_EASE = 1000, 100
SIGNIFICANT = 4.0  # standard errors, from which a slope is kept
ROUNDING = 1e-12  # of readings, by which those of a constant field may differ from it


class Problem(NamedTuple):
    """Standardised data, with what takes them back to the user's units."""

    data: Observations
    geometry: Geometry
    mean: float
    scale: float
    is_constant: bool
    is_snapped: bool  # whether rows were moved to their nearest cells

    @property
    def is_flat(self) -> bool:
        """Whether there is nothing to learn a spectrum from."""
        return self.is_constant or self.data.n_observed < FEWEST


@dataclass(frozen=True)
class Learner:
    """The estimator's parameters, checked, and the fit that they describe."""

    sigma: float | str
    mu: float | str
    nu: float
    eta: float
    noise_variance: float | None
    lines: bool
    spacing: Any
    periodic: Any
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
    overrides: dict[str, Any] = field(default_factory=dict)

    @single_threaded_blas()
    def learn(self, record: Record, padded: Grid | None = None) -> SpectrumModel:
        """Fit a record, on a given grid or on one that suits it. Nothing is warned of."""
        count_observed(record)
        return self._with_trend(record, padded) or self._stationary(record, padded)

    def _with_trend(self, record: Record, padded: Grid | None) -> SpectrumModel | None:
        """Fit what a slope leaves, and keep the slope if that spectrum does not explain it."""
        geometry = self.geometry(record)
        if not self.trend or not self.center or geometry.stacked:
            return None
        values, errors = geometry.stack(record, self.solver)
        frame = Frame(values, None if record.times is None else record.ticks, record.response)
        if (trend := Trend.propose(frame, values, ~np.array(geometry.periodic))) is None:
            return None
        rest = trend.removed(frame, values).reshape(record.values.shape)
        model = self._stationary(replace(record, values=rest), padded)
        if record.times is not None and not record.step:
            cell = model.geometry.spacing[0]
            trend, frame = trend.in_cells(cell), Frame(values, record.ticks / cell, None)
        process = GaussianProcess([replace(model, mean=0.0, center=False)])

        def weigh(column: np.ndarray) -> np.ndarray:
            return process.condition(column, errors, record).residuals() / model.scale

        if not model.constant:
            trend = trend.refined(frame, rest.reshape(values.shape) - model.mean, weigh)
        if not trend.significance > SIGNIFICANT:
            return None
        return replace(model, trend=trend, drift=trend_drift(model, trend.slopes))

    def _stationary(self, record: Record, padded: Grid | None) -> SpectrumModel:
        problem = self.observe(record, padded)
        # Snapping adds noise of its own, so the spectrum's floor is taken for noise.
        learner = self.with_params(baseline=None) if problem.is_snapped else self
        return learner._model(learner._fit(problem, align=padded is None), problem)

    def observe(self, record: Record, padded: Grid | None = None) -> Problem:
        """Build a record's `Observations`. Nothing later asks for times, errors or a response."""
        count_observed(record)
        geometry, is_snapped, is_uneven = self.geometry(record), False, False
        record = self.on_grid(record, record).without_empty()
        if record.times is not None and geometry.has_time:
            spacing = self._given_spacing(record)
            layout = Layout.of(record, geometry.stacked, spacing, geometry.periodic[0])
            is_series = len(geometry.window) == 1 and geometry.has_open_ends
            is_snapped = not layout.is_exact and (not is_series or self.method == "joint")
            if is_uneven := not layout.is_exact and not is_snapped:
                record, padded = layout.readings()
                rate = record.n_observed / layout.length
                geometry = Geometry(
                    (layout.length,), False, (False,), (spacing or layout.cell,), rate
                )
            else:
                record = layout.snapped()
        if not record.response:
            if geometry.has_open_ends and padded is None:
                record = record[occupied(~np.isnan(record.values))]
            geometry = replace(self.geometry(record), stacked=geometry.stacked)
        mean, spread = location_and_spread(record, self.center)
        scale, rows = spread or np.finfo(float).eps * max(abs(mean), 1), record.response
        values, errors = geometry.stack(record, self.solver)
        data = (rows.observations if rows else Observations)(
            padded or Grid.around(geometry.window, geometry.periodic),
            (values - (mean * rows.sums if rows else mean)) / scale,
            None if errors is None else significant(errors / scale),
        )
        data.is_uneven = is_uneven
        return Problem(data, geometry, mean, float(scale), not spread, is_snapped)

    def on_grid(self, record: Record, column: Record) -> Record:
        """Put a record, of which this is a `column`, on a grid if its times allow."""
        geometry = self.geometry(column)
        if record.times is None or not geometry.has_time or geometry.periodic[0]:
            return record
        return on_grid(record, geometry.stacked, self._given_spacing(column))

    def for_steps(self, stacked: bool) -> "Learner":
        """Return one for a quick look at series in even steps, or at a stack of them."""
        plain: Any = {
            "spacing": None,
            "noise_variance": None,
            "baseline": None,
            "solver": "auto",
            "trend": None,
        }
        layout = "rows" if stacked else "grid"
        return replace(self, **plain, layout=layout, periodic=False, center=True, verbose=0)

    def with_params(self, **params: Any) -> "Learner":
        """Return one that departs from the estimator's parameters, and says so in its models."""
        return replace(self, **params, overrides=self.overrides | params)

    def eased_for(self, record: Record) -> "Learner":
        """Return one that stops once a round no longer changes the record's fill."""
        ease = float(np.clip(record.n_observed / EASE_FROM, 1, MAX_EASE))
        return self.with_params(tol=self.tol * ease)

    def _fit(self, problem: Problem, align: bool) -> Fit:
        data = problem.data
        with progress(self.verbose, "round") as advance:
            settings = self._settings(problem.scale * np.sqrt(data.gain), align, advance)
            return (flat_fit if problem.is_flat else fit_spectrum)(data, settings)

    def _model(self, fit: Fit, problem: Problem) -> SpectrumModel:
        """Return a fit in the user's units."""
        data, geometry, mean, scale, is_constant, is_snapped = problem
        noise, gain, grid = self.noise_variance, data.gain, fit.spectrum.knots.grid
        has_noise = fit.spectrum.noise > 0
        if noise is None and not has_noise and not problem.is_flat:
            fit = fit._replace(spectrum=with_least_noise(fit.spectrum))
        psd, report = in_units(fit, scale, geometry.spacing)
        if geometry.rate:
            # Its padding has room for a few more rows.
            geometry = replace(geometry, window=((3 * geometry.window[0] + grid.size) // 4,))
        return SpectrumModel(
            geometry=geometry,
            grid_shape=grid.shape,
            psd=psd,
            noise_variance=float(fit.spectrum.noise * gain * scale**2 if noise is None else noise),
            mean=mean,
            scale=scale,
            center=self.center,
            constant=is_constant,
            n_observed=data.n_observed,
            degrees_of_freedom=degrees_of_freedom(fit.hamiltonian, fit.spectrum),
            solver=self.solver,
            seed=self.seed,
            report=report,
            overrides=self.overrides,
            choices={
                "solver": solver_for(data.on(grid), self.solver),
                "rows": "interpolated" if data.is_uneven else "snapped" if is_snapped else "grid",
                "baseline": fit.spectrum.prior.baseline is not None,
                "white_noise": has_noise,
            },
        )

    def _settings(self, scale: float, align: bool, advance: Any) -> Settings:
        scales = {name: getattr(self, name) for name in Hyperpriors._fields}
        tuned = tuple(name for name, value in scales.items() if value == "auto")
        return Settings(
            hyper=Hyperpriors(**scales | dict.fromkeys(tuned, TYPICAL_SCALE)),
            tuned=tuned,
            noise=None if self.noise_variance is None else self.noise_variance / scale**2,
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

    def sets_spacing(self, record: Record) -> bool:
        return self._given_spacing(record) is not None

    def _given_spacing(self, record: Record) -> float | None:
        """Return the spacing along time, unless it is left to the record."""
        spacing = self.geometry(replace(record, step=np.inf)).spacing[0]
        return spacing if spacing < np.inf else None

    def geometry(self, record: Record) -> Geometry:
        """Decide which axes carry frequencies, with what spacing and periodicity."""
        shape, rows = record.values.shape, self.layout == "rows"
        if record.response:
            shape = shape[:rows] + record.response.shape
        if rows and len(shape) < 2:
            raise ValueError(
                f"layout='rows' needs one record in each row, but X has shape {shape}. "
                "Reshape it to (n_records, n_times), or give the estimator layout='grid'."
            )
        sizes = shape[rows:]
        kept = [axis for axis, n in enumerate(sizes) if n > 1] or [0]

        def of_kept(name: str, value: Any) -> list[Any]:
            if np.ndim(value) == 1 and len(value) == len(kept):
                return list(value)
            return [check.per_axis(name, value, len(sizes))[axis] for axis in kept]

        periodic, spacing = of_kept("periodic", self.periodic), of_kept("spacing", self.spacing)
        valid = all(map(check.is_flag, periodic))
        check.require(valid, "periodic", self.periodic, "True or False, or one for each axis")
        valid = all(s is None or (check.is_number(s) and 0 < s < np.inf) for s in spacing)
        check.require(valid, "spacing", self.spacing, "positive, or one such for each axis")
        spacing[0] = spacing[0] or record.step
        return Geometry(
            window=tuple(sizes[axis] for axis in kept),
            stacked=rows or kept[0] > 0,
            periodic=tuple(map(bool, periodic)),
            spacing=tuple(float(s or 1) for s in spacing),
            gain=record.response.gain if record.response else 1.0,
            has_time=kept[0] == 0,
        )


def warn_about_fit(model: SpectrumModel, subject: str, nested: bool) -> None:
    """Say what went wrong in a fit. `nested` tells whether an imputer made it."""
    report = model.report
    warn_unsolved(report.solves_converged, nested)
    if report.solves_converged and not report.converged:
        remedy = check.advise(f"max_iter={10 * max(report.n_iter, 20)}", nested)
        warn(
            f"The spectrum of {subject} did not converge in max_iter={report.n_iter} rounds. "
            f"To allow more, {remedy}.",
            ConvergenceWarning,
        )
    if model.n_observed < FEWEST:
        warn(
            f"{subject} has only {model.n_observed} observed value(s), too few for a "
            "spectrum. Gaps get their mean, and the error bars are not reliable."
        )


def warn_unsolved(converged: bool, nested: bool) -> None:
    if not converged:
        warn(
            "Conjugate gradients stopped before they converged, so the result is inexact. "
            f"To ease them, {check.advise('noise_variance=...', nested)} with a larger noise "
            "level, or solver='dense' if there are few observed values, and fit again.",
            ConvergenceWarning,
        )


def location_and_spread(record: Record, center: bool) -> tuple[float, float]:
    """Return the constant field that fits best, and the RMS about it, exactly 0 if that is all."""
    seen, rows = ~np.isnan(record.values), record.response
    known, weights = record.values[seen], None
    sums: Any = np.broadcast_to(rows.sums, seen.shape)[seen] if rows else 1.0
    sizes = np.maximum(np.abs(sums), np.broadcast_to(rows.norms, seen.shape)[seen]) if rows else 1.0
    if record.errors is not None:
        typical = np.ptp(np.quantile(known, [0.16, 0.84])) or np.ptp(known) or abs(known[0]) or 1.0
        weights = 1 / (1 + (record.errors[seen] / typical) ** 2)

    def average(values: Any) -> float:
        return float(np.average(np.broadcast_to(values, known.shape), weights=weights))

    mean = average(sums * known) / (average(sums**2) or 1.0) if center else 0.0
    if center and not rows and not np.ptp(known):  # whose mean must not be rounded
        mean = float(known[0])
    residuals = known - mean * sums
    if np.abs(residuals).max() <= (ROUNDING * np.abs(known).max() if rows else 0):
        return mean, 0.0
    spread = float(np.sqrt(average(residuals**2) / (average(sizes**2) or 1.0)))
    if not 1e-140 < spread < np.inf or (rows and spread > 1e140):
        raise ValueError(
            f"X varies by {np.ptp(known):.3g}, and the field by {spread:.3g}, whose power is no "
            "floating-point number. Rescale X."
        )
    return mean, spread
