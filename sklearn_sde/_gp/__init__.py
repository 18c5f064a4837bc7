"""The Gaussian process under a known spectrum: its covariance, its posterior, and the solvers.

Start with `process.GaussianProcess`. `posterior` states what the posterior of a record offers.
"""
