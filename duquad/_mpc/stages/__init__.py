"""A controller's problem stage by stage, and the method that solves it in that form."""
