"""Least squares with constraints."""
