"""Plots of a fitted spectrum and of a fill.

Pickles may refer to the displays through this module, so all must stay importable from it.
"""

from .fill import FillDisplay
from .spectrogram import SpectrogramDisplay
from .spectrum import SpectrumDisplay

__all__ = ["FillDisplay", "SpectrogramDisplay", "SpectrumDisplay"]
