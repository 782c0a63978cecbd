"""The solvers that `export_c` writes: their tables, and a way to run them in this process."""
