"""The solvers for data that are a response to the field, with ``C = R P R' + N``."""
