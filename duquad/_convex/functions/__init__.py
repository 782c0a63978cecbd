"""The user's functions: calling them, and checking or replacing their derivatives."""
