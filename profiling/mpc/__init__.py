"""The controller beside its rivals, and the figures of its manual."""
