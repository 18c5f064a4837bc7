"""Records, observations and their times, as the numerical layers take them."""
