"""What the public adapters `cvxpy`, `qpsolvers` and `compat` share."""
