"""The linear differential operator behind a spectrum, in units of cells."""
