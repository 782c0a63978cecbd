"""The driver, its choice of schemes, and the methods by name."""
