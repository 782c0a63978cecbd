"""The outer methods on a ConvexProblem."""
