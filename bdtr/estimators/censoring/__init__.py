"""Weights and control terms for patients whose follow-up ends before their outcome is known."""
