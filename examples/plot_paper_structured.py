"""
The paper: a structured spectrum
================================

The third experiment of Frank, Steininger and Enßlin: an artificial spectrum with many
ridges, which no small family of models would hold.
"""

from paper_figures import plot_field, plot_spectrum

from sklearn_sde import SpectralDensityEstimator
from sklearn_sde.datasets import make_structured

case = make_structured(random_state=0)
estimator = SpectralDensityEstimator(**case.params).fit(case.data)

# %%
# The strong ridges near the origin are resolved; the faint outer ones are smoothed.

plot_spectrum(case, estimator)

# %%
# The field decorrelates quickly, so deep in a gap little more than its variance is known.

plot_field(case, estimator)
