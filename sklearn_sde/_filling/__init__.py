"""A fitted model applied to parsed input: the one route from which every result is read."""
