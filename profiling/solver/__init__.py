"""The parts of `python -m profiling.race`, whose docstring gives the method."""
