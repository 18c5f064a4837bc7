"""Plots of a fitted spectrum and of a fill.

Pickles may refer to the displays through this module, so both must stay importable from it.
"""

from .fill import FillDisplay
from .spectrum import SpectrumDisplay

__all__ = ["FillDisplay", "SpectrumDisplay"]
