"""QPS and MPS."""
