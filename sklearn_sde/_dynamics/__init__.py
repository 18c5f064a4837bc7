"""Linear stochastic differential equations, fitted through their spectra."""
