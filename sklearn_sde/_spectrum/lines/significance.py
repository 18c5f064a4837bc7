"""How sure a spectral line is: the error of its amplitude, and its chance of being a false alarm.

A sinusoid that is fitted to n values of a continuum with the two-sided level S has a cosine and a
sine coefficient with the variance ``2 S / n`` each. That is also the variance of its amplitude.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..._gp.spectrum import SpectrumModel
from ..._utils.linalg import TINY
from .search import running_median


class LineDetails(NamedTuple):
    """What is known about each line besides its frequency, in the user's units."""

    frequencies_std: np.ndarray
    amplitudes: np.ndarray
    amplitudes_std: np.ndarray
    false_alarm: np.ndarray


def false_alarm_probability(
    amplitudes: np.ndarray, amplitudes_std: np.ndarray, time_std: float, n_records: int
) -> np.ndarray:
    """Return the chance that the continuum alone gives as strong a line at any frequency.

    This is Rice's formula for how often the periodogram rises to that level (Baluev, "Assessing
    the statistical significance of periodogram peaks", 2008). `time_std` is the standard deviation
    of the observations' times, in cells. With several records, their powers add up.
    """
    nats = (amplitudes / (amplitudes_std + TINY)) ** 2 / 2 + TINY
    log_density = (n_records - 0.5) * np.log(nats) - nats - special.gammaln(n_records)
    n_crossings = np.sqrt(np.pi) * time_std * np.exp(log_density)
    at_one_frequency = special.gammaincc(n_records, nats)
    return at_one_frequency - (1 - at_one_frequency) * np.expm1(-n_crossings)


def line_details(model: SpectrumModel) -> LineDetails:
    """Return the details of a model's lines. What an old pickle lacks is read off its spectrum."""
    report = model.report
    frequencies = report.line_frequencies
    if not len(frequencies):
        return LineDetails(*np.empty((4, 0)))
    bin_width = 1 / (model.grid.size * model.geometry.spacing[0])
    centres = np.rint(frequencies / bin_width).astype(int)

    frequencies_std, amplitudes = report.line_frequencies_std, report.line_amplitudes
    if frequencies_std is None or amplitudes is None:
        # Take a quarter of a bin, and the sinusoid with the variance of the five nearest modes.
        neighbours = centres[:, None] + np.arange(-2, 3)
        variance = bin_width * model.psd.take(neighbours, mode="clip").sum(axis=1)
        frequencies_std, amplitudes = np.full(len(centres), bin_width / 4), np.sqrt(2 * variance)

    amplitudes_std, false_alarm = report.line_amplitudes_std, report.line_false_alarm
    if amplitudes_std is None or false_alarm is None:
        continuum = running_median(model.spectrum, np.inf).take(centres, mode="clip")
        amplitudes_std = model.scale * np.sqrt(2 * continuum / model.n_observed)
        time_std = report.extent * model.geometry.window[0] / np.sqrt(12)  # of evenly spaced times
        false_alarm = false_alarm_probability(amplitudes, amplitudes_std, time_std, n_records=1)
    return LineDetails(frequencies_std, amplitudes, amplitudes_std, false_alarm)
