"""Errors, progress, parallel work and safe writing."""

__version__ = "0.1.0"
