"""From records in the user's units, at any times, to a problem that a solver takes, and back."""
