"""The spectrum: its knots and priors, its Hamiltonian, its lines and its uncertainty."""
