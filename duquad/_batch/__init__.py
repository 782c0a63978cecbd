"""Many QPs that share Q and G."""

from .results import BatchResult
from .solve import solve_batch

__all__ = ["BatchResult", "solve_batch"]
