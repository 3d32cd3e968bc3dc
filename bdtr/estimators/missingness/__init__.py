"""Missingness of the pseudo-outcome: 1/π = 1 + exp(η(u) + Γ_γ(y))."""
