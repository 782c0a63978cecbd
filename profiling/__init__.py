"""Benchmarks and profilers for duquad. Run them from the root of a built checkout."""
