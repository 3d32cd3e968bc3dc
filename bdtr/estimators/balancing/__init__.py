"""Treatment weights: kernel balancing, and inverse propensities for the comparison methods."""
