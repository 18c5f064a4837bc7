"""Spectral lines of a series: finding them, and measuring their sinusoids."""
