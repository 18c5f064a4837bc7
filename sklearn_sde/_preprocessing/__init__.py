"""Outliers, bounds, and the transforms under which data are close to Gaussian."""
