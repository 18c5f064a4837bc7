"""Relations between the columns of a table: coherence and common factors."""
