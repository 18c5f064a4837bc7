"""The posterior of the field under a known spectrum, and the solvers that compute it."""
