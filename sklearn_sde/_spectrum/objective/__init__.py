"""The core of the method: the priors, the Hamiltonian, and its minimisation by L-BFGS."""
