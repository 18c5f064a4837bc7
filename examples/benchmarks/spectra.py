"""Compare the default spectrum with Welch's, the multitaper, Burg's and Lomb and Scargle's.

    python examples/benchmarks/spectra.py [--length 1024] [--seeds 20]

The error is the RMS of the log of the estimate over the true spectrum, averaged over the
seeds. Ours is `psd_`, or `total_psd_` where the process has noise, which the peers cannot
take off. Each smoother gets the best of several bandwidths for each process, chosen with
hindsight. With gaps, all peers but Lomb-Scargle run on linearly interpolated data.
The power is that of `band_power` in the `BAND` over the truth. The field is the fraction of
the noise-free values in the 95% interval of `predict`. The last tables are of lines.
"""

import argparse

import numpy as np
import pandas as pd
from scipy import ndimage, signal

from sklearn_sde import SpectralDensityEstimator
from sklearn_sde.datasets import make_field

MAX_BURG_ORDER = 40
BAND = 0.075, 0.35


def roots(*pairs):
    """Return the polynomial with a conjugate pair of roots at each (radius, frequency)."""
    return np.poly([r * np.exp(s * 2j * np.pi * f) for r, f in pairs for s in (1, -1)]).real


def arma(zeros, poles):
    return lambda f: np.abs(signal.freqz(zeros, poles, 2 * np.pi * f)[1]) ** 2


def bump(f, centre, width):
    return 5 * np.exp(-(((f - centre) / width) ** 2))


# The two-sided density of each field, and the variance of its noise.
PROCESSES = {
    "AR(1)": (arma([1], [1, -0.8]), 0),
    "fast resonance": (arma([1], roots((0.88, 0.33))), 0),
    "twin peaks": (arma([1], roots((0.97, 0.08), (0.97, 0.12))), 0),
    "five peaks": (arma([1], roots(*[(0.93, f) for f in (0.05, 0.14, 0.22, 0.33, 0.42)])), 0),
    "moving average": (arma(roots((0.8, 0.2), (0.85, 0.4)), [1]), 0),
    "peak and notch": (arma(roots((0.9, 0.25)), roots((0.9, 0.1))), 0),
    "turbulence": (lambda f: (f + 1e-3) ** (-5 / 3), 0),
    "Matérn": (lambda f: (f**2 + 0.01**2) ** -2.0, 0),
    "bump on 1/f": (lambda f: 1 / (f + 0.01) + 40 * np.exp(-(((f - 0.3) / 0.04) ** 2)), 0),
    "narrow bump": (lambda f: 1 / (f + 1e-3) + 75 * np.exp(-(((f - 0.1) / 0.012) ** 2)), 0),
    "two bumps": (
        lambda f: (f + 0.01) ** -1.5 * (1 + bump(f, 0.08, 0.015) + bump(f, 0.3, 0.03)),
        0,
    ),
    "broken power law": (lambda f: 1 / (f + 1e-3) / (1 + (f / 0.05) ** 2), 0),
    "AR(1) in noise": (arma([1], [1, -0.95]), 2),
    "resonance in noise": (arma([1], roots((0.95, 0.15))), 4),
}


def welch(x, f):
    return [
        np.interp(f, *signal.welch(x, nperseg=len(x) // n, detrend=False)) for n in (4, 8, 16, 32)
    ]


def multitaper(x, f):
    estimates = []
    for width in (4, 8, 16, 32):
        tapers = signal.windows.dpss(len(x), width, int(1.5 * width))
        power = 2 * np.mean(np.abs(np.fft.rfft(tapers * x)) ** 2, axis=0)
        estimates.append(np.interp(f, np.fft.rfftfreq(len(x)), power))
    return estimates


def burg(x, f):
    """Return the autoregressive spectrum of the order that Akaike's criterion picks."""
    forward, backward, poles, variance, fits = x[1:], x[:-1], np.ones(1), x.var(), []
    for order in range(1, MAX_BURG_ORDER + 1):
        k = -2 * forward @ backward / (forward @ forward + backward @ backward)
        poles = np.append(poles, 0) + k * np.append(poles, 0)[::-1]
        forward, backward = (forward + k * backward)[1:], (backward + k * forward)[:-1]
        variance *= 1 - k**2
        fits.append((len(x) * np.log(variance) + 2 * order, variance, poles))
    _, variance, poles = min(fits, key=lambda fit: fit[0])
    return [2 * variance * arma([1], poles)(f)]


def lomb_scargle(x, f):
    """Return smoothed periodograms of least squares, which on a grid take two FFTs."""
    seen, k = ~np.isnan(x), np.rint(f * len(x)).astype(int)
    sums, coupling = np.fft.fft(np.nan_to_num(x))[k], np.fft.fft(seen)[2 * k] / seen.sum()
    explained = np.abs(sums) ** 2 - np.real(coupling.conj() * sums**2)
    power = 2 * explained / (1 - np.abs(coupling) ** 2) / seen.sum()
    return [ndimage.uniform_filter1d(power, width) for width in (9, 17, 33, 65)]


def measure(spectrum, noise, length, missing, seed):
    """Return each method's errors, one for each bandwidth, and our band's coverage."""
    rng = np.random.default_rng(seed)
    field = make_field(spectrum(np.abs(np.fft.fftfreq(16 * length))), random_state=rng)[:length]
    x = np.where(rng.random(length) < missing, np.nan, rng.normal(field, np.sqrt(noise)))
    fit = SpectralDensityEstimator().fit(x)
    miss = np.log(fit.psd_ / (2 * spectrum(fit.frequencies_)))
    covered = np.mean((np.abs(miss) < 1.96 * fit.log_psd_std_)[1:-1])
    mean, std = fit.predict(x, return_std=True)
    field_covered = np.mean(np.abs(mean - field) < 1.96 * std)

    f, x, t = np.fft.rfftfreq(length)[1:-1], x - np.nanmean(x), np.arange(length)
    joined = np.interp(t, t[~np.isnan(x)], x[~np.isnan(x)])
    estimates = {
        "ours": [np.interp(f, fit.frequencies_, fit.total_psd_ if noise else fit.psd_)],
        "Burg": burg(joined, f),
        "Welch": welch(joined, f),
        "multitaper": multitaper(joined, f),
    }
    if missing:
        estimates["Lomb-Scargle"] = lomb_scargle(x, f)
    true = 2 * (spectrum(f) + noise)
    errors = {
        name: np.sqrt(np.mean(np.log(e / true) ** 2, axis=1)) for name, e in estimates.items()
    }
    in_band = 2 * spectrum(np.linspace(*BAND, 2001)).mean() * np.ptp(BAND)
    power = fit.band_power(*BAND)[0] / in_band
    return errors | {"coverage": [covered], "power": [power], "field": [field_covered]}


def compare(length, seeds, missing):
    rows = {}
    for i, (name, process) in enumerate(PROCESSES.items()):
        runs = [measure(*process, length, missing, (i, seed)) for seed in range(seeds)]
        rows[name] = {key: np.mean([run[key] for run in runs], axis=0).min() for key in runs[0]}
    table = pd.DataFrame(rows).T
    peers = table.drop(columns=["ours", "coverage", "power", "field"])
    table["ours / best"] = table["ours"] / peers.min(axis=1)
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    return table


def nightly(rng, n):
    """Return four times in three hours, on two nights of three."""
    nights = rng.choice(3 * n // 8, (n // 4, 1), replace=False)
    return np.sort((nights + rng.uniform(0, 3 / 24, (n // 4, 4))).ravel())


# The times, and the frequencies of sinusoids of amplitude 1 in white noise of std 0.3.
LINES = {
    "one line": (lambda rng: np.arange(500.0), [0.13]),
    "half missing": (lambda rng: np.sort(rng.choice(1000, 500, replace=False)) * 1.0, [0.13]),
    "close lines": (lambda rng: np.arange(500.0), [0.13, 0.137]),
    "nightly": (lambda rng: nightly(rng, 200), [1.83]),
}


def measure_lines(times, frequencies, seed, noise=0.3):
    """Return the misses in frequency over the Cramér-Rao bound and our std, and two errors."""
    rng = np.random.default_rng(seed)
    t = times(rng)
    true = np.add(frequencies, rng.uniform(0, 2 / np.ptp(t)))
    waves = np.sin(2 * np.pi * (t[:, None] * true + rng.random(len(true))))
    fit = SpectralDensityEstimator().fit(rng.normal(waves.sum(axis=1), noise), times=t)
    found = np.abs(fit.line_frequencies_[:, None] - true).argmin(axis=0)
    miss, bound = fit.line_frequencies_[found] - true, noise / np.pi / t.std() / np.sqrt(2 * len(t))
    power = fit.band_power(true[0] - 8 / np.ptp(t), true[-1] + 8 / np.ptp(t))[0]
    return {
        "miss / bound": miss / bound,
        "miss / std": miss / fit.line_frequencies_std_[found],
        "amplitude's error": fit.line_amplitudes_[found] - 1,
        "power's error": power / (len(true) / 2) - 1,
    }


def compare_lines(seeds):
    rows = {}
    for i, (name, case) in enumerate(LINES.items()):
        runs = [measure_lines(*case, (i, seed)) for seed in range(seeds)]
        rows[name] = {key: np.sqrt(np.mean([run[key] ** 2 for run in runs])) for key in runs[0]}
    return pd.DataFrame(rows).T


# Random processes without any line.
PURE_NOISE = {
    "white": arma([1], [1]),
    "AR(1)": arma([1], [1, -0.9]),
    "resonance": arma([1], roots((0.98, 0.08))),
}


def false_alarms(length, seeds, missing=0.2):
    """Return the fraction of records of pure noise that list a line, and a significant one."""
    rows = {}
    for i, (name, spectrum) in enumerate(PURE_NOISE.items()):
        lowest = []
        for seed in range(seeds):
            rng = np.random.default_rng((i, seed))
            x = make_field(spectrum(np.abs(np.fft.fftfreq(4 * length))), random_state=rng)[:length]
            fit = SpectralDensityEstimator().fit(np.where(rng.random(length) < missing, np.nan, x))
            lowest.append(fit.line_false_alarm_.min(initial=np.inf))
        rows[name] = {
            "any line": np.isfinite(lowest).mean(),
            "below 0.01": np.less(lowest, 0.01).mean(),
        }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--length", type=int, default=1024)
    parser.add_argument("--seeds", type=int, default=20)
    arguments = vars(parser.parse_args())
    for missing in (0, 0.2):
        print(f"\n{missing:.0%} missing, at random")
        print(compare(missing=missing, **arguments).round(2).to_string())
    print("\nLines, RMS")
    print(compare_lines(arguments["seeds"]).round(3).to_string())
    print("\nRecords of pure noise, with a fifth missing")
    print(false_alarms(arguments["length"], 10 * arguments["seeds"]).round(3).to_string())
