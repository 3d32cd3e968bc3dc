"""Examining regimes: comparison, held-out value, sensitivity and predictive checks."""
