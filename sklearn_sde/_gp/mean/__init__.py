"""The mean of a Gaussian process: its level, its trend, and their posterior with the process."""
