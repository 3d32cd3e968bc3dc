"""Covariate encodings and the function bases built on them."""
