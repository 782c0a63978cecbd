"""The steps on a `ConvexProblem`."""
