"""Least squares on a dense matrix."""
