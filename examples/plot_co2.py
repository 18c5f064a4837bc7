"""
A gappy series: Mauna Loa CO2
=============================

Fill the real gaps in the weekly CO2 record of Keeling and Whorf (Scripps Institution of
Oceanography), as shipped with statsmodels. No period is given.
"""

import matplotlib.pyplot as plt
import pandas as pd
from statsmodels.datasets import co2

from sklearn_sde import FillDisplay, GaussianFieldImputer, SpectrumDisplay
from sklearn_sde.model_selection import cross_validate_gaps

record = co2.load_pandas().data
imputer = GaussianFieldImputer().fit(record)

days = 1 / imputer.estimators_[0].line_frequencies_ / 86400
print(f"{record['co2'].isna().sum()} of {len(record)} weeks are missing.")
print("Cycles found, in days:", ", ".join(f"{period:.1f}" for period in days))

# %%
# To see how far the fill can be trusted, hide more gaps like the real ones.

report = pd.DataFrame(cross_validate_gaps(imputer, record)).iloc[0]
print(f"Error on {report.n_hidden} hidden values: {report.rmse:.2f} ppm")
print(f"Linear interpolation: {report.linear_rmse:.2f} ppm")
print(f"Within the 95% interval: {report.coverage:.0%}")

# %%
# Most gaps lie in the first years. The longest, in 1964, hides a spring maximum.

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
FillDisplay.from_estimator(imputer, record, ax=left)
left.set(xlim=pd.to_datetime(["1962", "1966"]), ylim=(314, 324), ylabel="CO2 (ppm)")
SpectrumDisplay.from_estimator(imputer, ax=right)
figure.savefig("co2.png", dpi=120)
print("Saved the plot as co2.png")
