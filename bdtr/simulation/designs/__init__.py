"""Data-generating mechanisms, each with its true Q-functions."""
