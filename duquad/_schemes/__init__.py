"""The ways to iterate. Each is a `Scheme`, and none knows of the driver."""
