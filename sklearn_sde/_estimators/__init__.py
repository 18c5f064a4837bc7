"""The public estimators, their parameters and pickles, and the workflows behind their methods."""
