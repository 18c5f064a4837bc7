"""Values that are known only to lie beyond a limit: the fit with them, and their distribution."""
