"""A portfolio's loss from simulated paths, with importance sampling."""
