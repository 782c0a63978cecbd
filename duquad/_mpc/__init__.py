"""Linear model predictive control, on top of the solver. See docs/mpc.md."""

from ._controller import MPC, Plan
from ._simulation import MPCError, Trajectory

__all__ = ["MPC", "MPCError", "Plan", "Trajectory"]
