"""Learn the power spectrum of gappy data, and fill the gaps with error bars."""

from . import datasets, model_selection
from ._display import FillDisplay, SpectrumDisplay
from ._estimators.imputer import GaussianFieldImputer
from ._estimators.linear_sde import LinearSDE
from ._estimators.response import Response
from ._estimators.spectral_density import SpectralDensityEstimator
from ._fill_gaps import fill_gaps

__version__ = "0.3.0"
__all__ = [
    "FillDisplay",
    "GaussianFieldImputer",
    "LinearSDE",
    "Response",
    "SpectralDensityEstimator",
    "SpectrumDisplay",
    "datasets",
    "fill_gaps",
    "model_selection",
]

# Pickles then name the public path, and outlive any move of a private module.
GaussianFieldImputer.__module__ = SpectralDensityEstimator.__module__ = __name__
LinearSDE.__module__ = Response.__module__ = __name__
