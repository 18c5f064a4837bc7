"""The mapping from the rows of a container to the rows of each series' record."""
