# The vector work of a ConvexProblem's inner steps.
