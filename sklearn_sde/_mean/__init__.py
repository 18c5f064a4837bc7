"""The mean that is removed before the Gaussian process sees the data."""
