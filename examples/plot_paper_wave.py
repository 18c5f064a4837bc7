"""
The paper: a wave in space and time
===================================

The second experiment of Frank, Steininger and Enßlin: a damped wave with a drift. Its
spectrum is no product of one in time and one in space.
"""

from paper_figures import plot_field, plot_spectrum

from sklearn_sde import SpectralDensityEstimator
from sklearn_sde.datasets import make_wave

case = make_wave(random_state=0)
estimator = SpectralDensityEstimator(**case.params).fit(case.data)

# %%
# The dominant oscillations run on into the gaps.

plot_field(case, estimator)

# %%
# The ridge is recovered where it stands above the noise.

plot_spectrum(case, estimator)
