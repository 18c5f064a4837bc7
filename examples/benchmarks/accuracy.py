"""Hide values in real records, and compare the imputer's defaults with other fillers.

    pip install ".[benchmark]"
    python examples/benchmarks/accuracy.py [records totals causal search sweep]

The records ship with statsmodels, pvlib and iris-sample-data; the fertility rates are the
World Bank's, from its World Development Indicators. The peers are told the main period;
the imputer is told nothing. Errors are RMSE on the hidden values, in units of each column's
standard deviation.
"""

import argparse
import time
import warnings
from itertools import islice
from pathlib import Path

import iris_sample_data
import numpy as np
import pandas as pd
import pvlib
import sweep
import xarray as xr
from scipy import ndimage
from skimage.restoration import inpaint_biharmonic
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.model_selection import GridSearchCV
from statsmodels.datasets import co2, elec_equip, elnino, fertility, macrodata, nile, sunspots
from statsmodels.tsa.statespace.structural import UnobservedComponents

from sklearn_sde import GaussianFieldImputer, reconstruct


def load_records():
    """Yield each record's name, kind, values and main period in samples."""
    weather = pvlib.iotools.read_tmy3(Path(pvlib.__file__).parent / "data/703165TY.csv")[0]
    series = {
        "CO2, weekly": (co2.load_pandas().data, 52.1775),
        "El Nino SST, monthly": (elnino.load_pandas().data.iloc[:, 1:], 12),
        "equipment orders, monthly": (elec_equip.load_pandas().data, 12),
        "sunspots, yearly": (sunspots.load_pandas().data["SUNACTIVITY"], 11),
        "Nile flow, yearly": (nile.load_pandas().data["volume"], None),
        "air temperature, hourly": (weather["temp_air"], 24),
        "irradiance, hourly": (weather["ghi"], 24),
        "wind speed, hourly": (weather["wind_speed"], 24),
    }
    for name, (values, period) in series.items():
        yield name, "series", values.to_numpy(float).reshape(-1, 1), period

    columns = ["temp_air", "temp_dew", "relative_humidity", "ghi", "dhi", "wind_speed"]
    yield "weather, 6 columns", "table", weather[columns].to_numpy(float)[2000:6000], 24
    columns = ["realgdp", "realcons", "realinv", "realdpi", "unemp", "tbilrate"]
    yield "US economy, 6 columns", "table", macrodata.load_pandas().data[columns].to_numpy(), None
    rates = fertility.load_pandas().data.loc[:, "1960":"2011"].dropna()
    yield f"fertility, {len(rates)} countries", "wide", rates.to_numpy(float).T, None

    def field(file, variable):
        path = Path(iris_sample_data.path) / file
        return xr.load_dataset(path, decode_times=False)[variable].to_numpy().astype(float)

    sea = field("ostia_monthly.nc", "surface_temperature")
    yield "Pacific SST, month x longitude", "field", sea[:, 9, 195:320], 12
    places = sea[:, ~np.isnan(sea).any(axis=0)]
    yield (
        "tropical SST, 100 places",
        "wide",
        np.random.default_rng(0).choice(places, 100, False, axis=1),
        12,
    )
    air = field("A1B_north_america.nc", "air_temperature")
    yield "air temperature, map", "field", air[0], None
    yield "air temperature, year x map", "field", air[:60, ::2, ::2], None


def hide(truth, kind, pattern, rng):
    """Choose about a fifth of the values: at random, or in blocks and clouds."""
    if pattern == "scattered":
        hidden = rng.random(truth.shape) < 0.2
    elif kind == "field":
        widths = np.maximum(1.5, 0.05 * np.array(truth.shape))
        clouds = ndimage.gaussian_filter(rng.normal(size=truth.shape), widths, mode="wrap")
        hidden = clouds > np.quantile(clouds, 0.8)
    else:
        hidden, longest = np.zeros(truth.shape, bool), np.clip(len(truth) // 50, 6, 100)
        for column in hidden.T:
            while column.mean() < 0.2:
                start = rng.integers(1, len(column) - longest)
                column[start : start + rng.integers(3, longest + 1)] = True
    return hidden & ~np.isnan(truth)


def linear(gappy, period):
    lines = pd.DataFrame(gappy.reshape(len(gappy), -1)).interpolate(limit_direction="both")
    return lines.fillna(np.nanmean(gappy)).to_numpy().reshape(gappy.shape)


def kalman(gappy, period, causal=False):
    """Smooth each column with a drifting level, drifting harmonics, AR(1) and noise."""
    seasons = [{"period": period, "harmonics": min(5, int(period / 2))}] if period else None

    def model(values):
        return UnobservedComponents(values, "lltrend", autoregressive=1, freq_seasonal=seasons)

    filled = []
    for column in gappy.T:
        mean, scale = np.nanmean(column), np.nanstd(column)
        values = (column - mean) / scale
        part = model(values[:3000])
        start = [0.5 if name.startswith("ar.") else 0.01 for name in part.param_names]
        parameters = part.fit(start, maxiter=200, disp=False, return_params=True)
        result = model(values).smooth(parameters, return_ssm=True)
        estimate = result.forecasts[0] if causal else result.smoothed_forecasts[0]
        filled.append(mean + scale * estimate)
    return np.column_stack(filled)


def iterative(gappy, period):
    """Run IterativeImputer on the columns and their copies at near and seasonal lags."""
    frame = pd.DataFrame(gappy)
    frame, mean, scale = (frame - frame.mean()) / frame.std(), frame.mean(), frame.std()
    lags = [0, 1, -1, 2, -2, *([round(period), -round(period)] if period else [])]
    wide = np.hstack([frame.shift(lag) for lag in lags])
    filled = IterativeImputer(random_state=0).fit_transform(wide)[:, : gappy.shape[1]]
    return mean.to_numpy() + scale.to_numpy() * filled


def biharmonic(gappy, period):
    return inpaint_biharmonic(np.nan_to_num(gappy), np.isnan(gappy))


def low_rank(gappy, period):
    """Iterate a truncated SVD of times by places, at the rank that best fills held-out values."""
    table = gappy.reshape(len(gappy), -1)
    missing = np.isnan(table)
    # The columns of a table have units of their own; the places of a stack of maps share one.
    scale = np.nanstd(table, axis=0 if gappy.ndim == 2 else None)
    mean = np.nan_to_num(np.nanmean(table, axis=0), nan=np.nanmean(table))
    table = (table - mean) / np.where(scale > 0, scale, 1)

    def fills(gaps):
        """Yield the fill at each rank from 0, which starts from that at the rank before."""
        yield (filled := np.where(gaps, 0, table))
        for rank in range(1, min(*table.shape, 41)):
            for _ in range(100):
                u, s, vt = np.linalg.svd(filled, full_matrices=False)
                last, filled = filled, np.where(gaps, u[:, :rank] * s[:rank] @ vt[:rank], table)
                if np.sqrt(np.mean((filled - last)[gaps] ** 2)) < 1e-3:
                    break
            yield filled

    # Some of the gaps, moved in time, hide values as the real ones do.
    chosen = np.random.default_rng(0).random(table.shape[1]) < 0.5
    held = np.roll(missing, len(table) // 2, axis=0) & chosen & ~missing
    errors = []
    for filled in fills(missing | held):
        errors.append(np.linalg.norm((filled - table)[held]))
        if len(errors) > np.argmin(errors) + 3:
            break
    best = next(islice(fills(missing), np.argmin(errors), None))
    return (mean + scale * best).reshape(gappy.shape)


PEERS = {
    "series": (linear, kalman, iterative),
    "table": (linear, kalman, iterative, low_rank),
    "wide": (linear, kalman, low_rank),
    "field": (linear, biharmonic, low_rank),
}


def compare(name, kind, truth, period, pattern):
    hidden = hide(truth, kind, pattern, np.random.default_rng(0))
    gappy = np.where(hidden, np.nan, truth)
    scale = np.nanstd(truth, axis=0 if kind in ("table", "wide") else None)

    def error(filled):
        return np.sqrt(np.mean(((filled - truth) / scale)[hidden] ** 2))

    imputer = GaussianFieldImputer(strategy="grid" if kind == "field" else "auto")
    start = time.perf_counter()
    ours = error(imputer.fit_transform(gappy))
    seconds = time.perf_counter() - start
    low, high = imputer.quantiles(gappy, [0.025, 0.975])
    errors, times = {}, {}
    for peer in PEERS[kind]:
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            errors[peer.__name__] = error(peer(gappy, period))
        times[peer.__name__] = time.perf_counter() - start
    best = min(errors, key=errors.get)
    return {
        "record": name,
        "gaps": pattern,
        "ours": ours,
        **{
            peer: errors.get(peer)
            for peer in ("linear", "kalman", "iterative", "biharmonic", "low_rank")
        },
        "ours / best": ours / errors[best],
        "coverage": np.mean(((low <= truth) & (truth <= high))[hidden]),
        "best's time / ours": times[best] / seconds,
    }


def compare_causal(truth, hidden, period):
    """Return the error of a causal fill over those of carrying forward and of a Kalman filter."""
    gappy = np.where(hidden, np.nan, truth)
    carried = pd.DataFrame(gappy).ffill().to_numpy()
    with warnings.catch_warnings(action="ignore"):
        filtered = kalman(gappy, period, causal=True)
    ours = GaussianFieldImputer(causal=True).fit_transform(gappy)
    # The filter has to learn its cycles as it goes, so its first rows do not count.
    scored = hidden & ~np.isnan(carried) & (np.arange(len(truth)) >= 2 * (period or 1))[:, None]
    errors = [np.linalg.norm((fill - truth)[scored]) for fill in (ours, carried, filtered)]
    return {"ours / carried": errors[0] / errors[1], "ours / Kalman": errors[0] / errors[2]}


def report_causal():
    table = pd.DataFrame(
        {"record": name, "gaps": pattern}
        | compare_causal(truth, hide(truth, kind, pattern, np.random.default_rng(0)), period)
        for name, kind, truth, period in load_records()
        for pattern in ("scattered", "blocks")
        if kind == "series"
    )
    print(table.to_string(index=False, float_format="{:.3f}".format))
    print(f"\ngeometric means:\n{np.exp(np.log(table.iloc[:, 2:]).mean()).round(3).to_string()}")


def report_records():
    table = pd.DataFrame(
        compare(*record, pattern)
        for record in load_records()
        for pattern in ("scattered", "blocks")
    )
    print(table.to_string(index=False, na_rep="", float_format="{:.3f}".format))
    print(f"\ngeometric mean of ours / best: {np.exp(np.log(table['ours / best']).mean()):.3f}")
    print(f"mean coverage of the 95% interval: {table['coverage'].mean():.3f}")


def compare_totals(truth, hidden):
    """Return how often the 95% interval of a gap's sum holds the truth, and that of a naive one."""
    gap_numbers = ndimage.label(hidden)[0][hidden] - 1

    def totals(values):
        return np.bincount(gap_numbers, values[hidden])

    result = reconstruct(np.where(hidden, np.nan, truth))
    estimate, true = result.estimate(totals), totals(truth)
    in_quadrature = np.sqrt(totals(result.std**2))
    return {
        "gaps": len(true),
        "coverage": np.mean((estimate.lower <= true) & (true <= estimate.upper)),
        "in quadrature": np.mean(np.abs(true - totals(result.filled)) <= 1.96 * in_quadrature),
    }


def report_totals(n_masks=5):
    table = pd.DataFrame(
        {"record": name}
        | compare_totals(
            truth[:, 0], hide(truth, kind, "blocks", np.random.default_rng(seed))[:, 0]
        )
        for name, kind, truth, _ in load_records()
        for seed in range(n_masks)
        if kind == "series"
    )
    by_record = table.groupby("record", sort=False).mean()
    print(by_record.to_string(float_format="{:.2f}".format))
    print(f"\nmeans:\n{by_record.mean().round(3).to_string()}")


def compare_search(truth, hidden):
    """Return the error of a search's winner and that of its worst setting, over the default's."""
    gappy = np.where(hidden, np.nan, truth)

    def error(params):
        filled = GaussianFieldImputer().set_params(**params).fit_transform(gappy)
        return np.linalg.norm((filled - truth)[hidden])

    grid = {"estimator__sigma": [0.2, 2, 20], "estimator__eta": [0.01, 0.1, 1]}
    search = GridSearchCV(GaussianFieldImputer(), grid, cv=3, refit=False).fit(gappy)
    errors = np.array([error(params) for params in search.cv_results_["params"]]) / error({})
    return {"winner": errors[search.best_index_], "worst": errors.max()}


def report_search():
    table = pd.DataFrame(
        {"record": name}
        | compare_search(truth, hide(truth, kind, "blocks", np.random.default_rng(0)))
        for name, kind, truth, _ in load_records()
        if kind == "series"
    )
    print(table.to_string(index=False, float_format="{:.3f}".format))


PARTS = {
    "records": report_records,
    "totals": report_totals,
    "causal": report_causal,
    "search": report_search,
    "sweep": lambda: sweep.report(sweep.sweep()),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["records"], help=", ".join(PARTS))
    for part in parser.parse_args().parts:
        if part not in PARTS:
            parser.error(f"unknown part {part!r}; choose from {', '.join(PARTS)}")
        PARTS[part]()
