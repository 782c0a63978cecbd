"""Smooth, strongly convex problems given by functions. The loops call Python, so are Python."""

from .problem import ConvexProblem

__all__ = ["ConvexProblem"]
