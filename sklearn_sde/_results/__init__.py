"""What `reconstruct` returns: fills, draws, estimates, components and the table of gaps."""
