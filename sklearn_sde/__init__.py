"""Learn the power spectrum of gappy data, and fill the gaps with prediction intervals."""

from . import datasets, model_selection
from ._display import (
    DecompositionDisplay,
    FillDisplay,
    GapDisplay,
    SpectrogramDisplay,
    SpectrumDisplay,
)
from ._estimators.imputer import GaussianFieldImputer
from ._estimators.linear_sde import LinearSDE
from ._estimators.response import Response
from ._estimators.spectral_density import SpectralDensityEstimator
from ._fill_gaps import fill_gaps
from ._results.estimate import Estimate
from ._results.reconstruction import Reconstruction, reconstruct

__version__ = "0.4.0"
__all__ = [
    "DecompositionDisplay",
    "Estimate",
    "FillDisplay",
    "GapDisplay",
    "GaussianFieldImputer",
    "LinearSDE",
    "Reconstruction",
    "Response",
    "SpectralDensityEstimator",
    "SpectrogramDisplay",
    "SpectrumDisplay",
    "datasets",
    "fill_gaps",
    "model_selection",
    "reconstruct",
]

# Pickles refer to a class by its module. The public one stays valid if a private module moves.
DecompositionDisplay.__module__ = __name__
Estimate.__module__ = __name__
FillDisplay.__module__ = __name__
GapDisplay.__module__ = __name__
GaussianFieldImputer.__module__ = __name__
LinearSDE.__module__ = __name__
Reconstruction.__module__ = __name__
Response.__module__ = __name__
SpectralDensityEstimator.__module__ = __name__
SpectrogramDisplay.__module__ = __name__
SpectrumDisplay.__module__ = __name__
