"""Certificates of the active-set loop, from a partition of the region."""
