"""Approximate inverses that make conjugate gradients converge in few iterations.

A is the matrix of the linear system, and M the approximation of A that a preconditioner inverts.
For data with gaps, the unknowns are the *free* cells: those that are missing, are padding, or were
observed with a standard error. A is then their posterior precision.
"""
