"""Plots of spectra, gaps, fills and their components.

Pickles may refer to the displays through this module, so all must stay importable from it.
"""

from .decomposition import DecompositionDisplay
from .fill import FillDisplay
from .gaps import GapDisplay
from .spectrogram import SpectrogramDisplay
from .spectrum import SpectrumDisplay

__all__ = [
    "DecompositionDisplay",
    "FillDisplay",
    "GapDisplay",
    "SpectrogramDisplay",
    "SpectrumDisplay",
]
