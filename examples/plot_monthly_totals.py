"""
Daily values from monthly totals
================================

Only the sum of each month is known, and one year is lost. The spectrum is learned through the
sums, so the seasons run on through the gap. The mean and every draw add up to each total.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import signal

from sklearn_sde import Response, SpectralDensityEstimator

days = pd.date_range("2005", "2024-12-31")
lengths = days[days.day == 1].days_in_month
phase = 2 * np.pi * np.arange(len(days)) / 365.25
weather = signal.lfilter([1], [1, -0.97], np.random.default_rng(0).normal(0, 0.7, len(days)))
demand = 50 + 12 * np.cos(phase) + 4 * np.cos(2 * phase + 1) + weather

response = Response(len(days), Response.average(len(days), lengths).matrix > 0)
totals = response.matrix @ demand
totals[-24:-12] = np.nan

estimator = SpectralDensityEstimator(response=response, noise_variance=0).fit(totals)
mean, std = estimator.predict(totals, return_std=True)
(draw,) = estimator.sample(totals, random_state=0)

figure, ax = plt.subplots(figsize=(10, 4), layout="constrained")
ax.plot(days, demand, color="0.6", linewidth=0.6, label="hidden truth")
ax.plot(days, np.repeat(totals / lengths, lengths), "k", linewidth=1, label="total, by the day")
ax.plot(days, draw, "C1", linewidth=0.6, label="a draw")
ax.plot(days, mean, "C0", label="mean")
ax.fill_between(days, mean - 1.96 * std, mean + 1.96 * std, alpha=0.25, label="95% interval")
ax.set(xlim=(pd.Timestamp("2021-07"), days[-1]), ylabel="daily demand")
ax.legend(ncols=5, loc="upper center")
