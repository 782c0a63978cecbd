"""The partition of a region by the active-set loop's paths."""
