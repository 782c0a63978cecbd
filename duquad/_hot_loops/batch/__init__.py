"""Many instances of one shape."""
