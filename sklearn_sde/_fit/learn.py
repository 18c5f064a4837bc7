"""From a record and the estimator's parameters to a `SpectrumModel`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .. import _validation as check
from .._gp.conditional import significant, trust
from .._gp.gaps import occupied
from .._gp.indirect import Indirect
from .._gp.observations import Observations
from .._gp.record import Record, count_observed
from .._gp.spectrum import FEWEST, Geometry, SpectrumModel
from .._numerics.fft import Grid
from .._runtime import progress, single_threaded_blas, warn
from .laplace import TYPICAL_SCALE, degrees_of_freedom
from .layout import Layout
from .loop import Fit, Settings, fit_spectrum, flat_fit
from .noise import with_least_noise
from .prior import Hyperpriors
from .report import _stand, in_units
from .unplaced import fit_unplaced

# An eased tolerance grows with the values beyond so many, up to this factor. At the default, a
# round that is left out would have gained under 0.002 nats a value.
EASE_FROM, MAX_EASE = 1000, 100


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

    @single_threaded_blas()
    def learn(self, record: Record, padded: Grid | None = None) -> SpectrumModel:
        """Fit a record, on a given grid or on one that suits it. Nothing is warned of."""
        count_observed(record)
        geometry, layout = self.geometry(record), None
        if record.times is not None and geometry.has_time:
            layout = self.place(record)
            is_series = len(geometry.window) == 1 and geometry.has_open_ends
            if (is_exact := layout.is_exact) or not is_series or self.method == "joint":
                # Snapping adds noise of its own, so the spectrum's floor is taken for noise.
                learner = self if is_exact else replace(self, baseline=None)
                return learner.learn(layout.snapped(), padded)
            record = layout.record
        elif geometry.has_open_ends and padded is None:
            record = record[occupied(~np.isnan(record.values))]
            geometry = replace(geometry, window=(len(record.values), *geometry.window[1:]))
        mean, spread = location_and_spread(record, self.center)
        scale = spread or np.finfo(float).eps * max(abs(mean), 1)
        values, errors = geometry.stack(record, self.solver)
        bars = None if errors is None else significant(errors / scale)
        values = (values - mean) / scale
        if layout is None:
            data = Observations(
                padded or Grid.around(geometry.window, geometry.periodic), values, bars
            )
        else:
            data = layout.readings(values, bars)
        fit = self.fit(data, scale, is_constant=not spread, align=padded is None)
        if layout is not None:
            geometry = layout.geometry(fit.spectrum.knots.grid, self._given_spacing(record))
        return self.model(fit, data, geometry, mean, scale, is_constant=not spread)

    def eased_for(self, record: Record) -> "Learner":
        """Return one that stops once a round no longer changes the record's fill."""
        ease = float(np.clip(record.n_observed / EASE_FROM, 1, MAX_EASE))
        return replace(self, tol=self.tol * ease)

    def fit(self, data: Observations, scale: float, is_constant: bool, align: bool = True) -> Fit:
        """Fit data that were divided by `scale`."""
        is_flat = is_constant or data.n_observed < FEWEST
        with progress(self.verbose, "round") as advance:
            settings = self._settings(scale * np.sqrt(gain_of(data)), align, advance)
            if is_flat:
                fit = flat_fit(data, settings)
            elif isinstance(data, Indirect) and not data.is_sketched:
                fit = fit_unplaced(data, settings)
            else:
                fit = fit_spectrum(data, settings)
        if self.noise_variance is None and not is_flat and not fit.spectrum.noise:
            return fit._replace(spectrum=with_least_noise(fit.spectrum))
        return fit

    def model(
        self,
        fit: Fit,
        data: Observations,
        geometry: Geometry,
        mean: float,
        scale: float,
        is_constant: bool,
    ) -> SpectrumModel:
        """Return a fit in the user's units."""
        noise, gain = self.noise_variance, gain_of(data)
        psd, report = in_units(fit, scale, geometry.spacing)
        if geometry.rate:
            modes = fit.spectrum.knots.lines
            report = replace(
                report, line_frequencies=report.line_frequencies[_stand(modes, psd, report)]
            )
        return SpectrumModel(
            geometry=geometry,
            grid_shape=fit.spectrum.knots.grid.shape,
            psd=psd,
            noise_variance=float(fit.spectrum.noise * gain * scale**2 if noise is None else noise),
            mean=mean,
            scale=float(scale),
            center=self.center,
            constant=is_constant,
            n_observed=data.n_observed,
            degrees_of_freedom=degrees_of_freedom(fit.hamiltonian, fit.spectrum),
            solver=self.solver,
            seed=self.seed,
            report=report,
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

    def place(self, record: Record) -> Layout:
        """Lay out a record that has times."""
        geometry = self.geometry(record)
        return Layout.of(
            record, geometry.stacked, self._given_spacing(record), geometry.periodic[0]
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
        if rows and len(shape) < 2:
            raise ValueError(
                f"layout='rows' needs one record in each row, but X has shape {shape}. "
                "Reshape it to (n_records, n_times), or give the estimator layout='grid'."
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
        spacing[0] = spacing[0] or record.step
        return Geometry(
            window=tuple(field[axis] for axis in kept),
            stacked=rows or kept[0] > 0,
            periodic=tuple(map(bool, periodic)),
            spacing=tuple(float(s or 1) for s in spacing),
            has_time=kept[0] == 0,
        )


def gain_of(data: Observations) -> float:
    """Return the variance of a reading's noise, for each unit of the spectrum's white part."""
    return data.gain if isinstance(data, Indirect) else 1.0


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
    """Return the mean, and the RMS about it, which is exactly 0 for constant data."""
    observed = ~np.isnan(record.values)
    known, weights = record.values[observed], None
    if known.min() == known.max() and (center or not known[0]):
        return float(known[0]), 0.0
    if record.errors is not None:
        typical = np.ptp(np.quantile(known, [0.16, 0.84])) or np.ptp(known) or abs(known[0])
        weights = trust(known, record.errors[observed], typical)
    mean = float(np.average(known, weights=weights)) if center else 0.0
    spread = float(np.sqrt(np.average((known - mean) ** 2, weights=weights)))
    if spread < 1e-140:
        raise ValueError(
            f"X varies by only {np.ptp(known):.3g}, too little for its power to be a "
            "floating-point number. Rescale X."
        )
    return mean, spread
