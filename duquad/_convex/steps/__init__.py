"""The tuned inner solver: a model of the Lagrangian, and a step to its minimiser."""
