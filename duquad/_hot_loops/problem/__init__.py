"""Checking a problem's data, and judging a point on it."""
