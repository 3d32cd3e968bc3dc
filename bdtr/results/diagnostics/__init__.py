"""Measures of how far a fit can be trusted, and the warnings that follow from them."""
