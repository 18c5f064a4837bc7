"""
Searching over hyperpriors
==========================

``score`` is the likelihood of held-out data, so a grid search needs no scorer. Here the
line search and the baseline are off, and the smoothness prior alone has to follow a resonance.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import GridSearchCV

from sklearn_sde import SpectralDensityEstimator, SpectrumDisplay
from sklearn_sde.datasets import make_field, sde_spectrum

rng = np.random.default_rng(0)
x = make_field(sde_spectrum([1, 1e-3, 2e-5], 3000), random_state=rng) + rng.normal(0, 0.1, 3000)
x[rng.random(3000) < 0.2] = np.nan

paper = {"lines": False, "baseline": None}
scales = np.logspace(-2, 2, 9)
grid = [{"sigma": [scale], "mu": [scale]} for scale in scales]
search = GridSearchCV(SpectralDensityEstimator(**paper), grid, cv=3).fit(x)

# %%
# A stiff prior loses much, and a loose one little. ``"auto"`` finds a good value within
# a single fit.

auto = SpectralDensityEstimator(sigma="auto", mu="auto", **paper).fit(x)
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.semilogx(scales, search.cv_results_["mean_test_score"], "o-")
left.axvline(auto.sigma_, color="0.4", linestyle=":", label='sigma="auto"')
left.set(xlabel="sigma and mu", ylabel="held-out log likelihood per value")
left.legend()
_ = SpectrumDisplay.from_estimator(search.best_estimator_, ax=right)
