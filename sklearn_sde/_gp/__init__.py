"""Given the model: the observations, the kernel, and the posterior."""
