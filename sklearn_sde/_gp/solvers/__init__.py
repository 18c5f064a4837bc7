"""Linear algebra that conditions a Gaussian process on observations."""
