"""From a Gaussian posterior to the predictive distribution of each missing value."""
