"""Linear model predictive control, on top of the solver. See docs/mpc.md."""

from .controller import MPC, Plan
from .simulation import MPCError, Trajectory

__all__ = ["MPC", "MPCError", "Plan", "Trajectory"]
