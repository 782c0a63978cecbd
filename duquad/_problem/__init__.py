"""The problem, and the vocabulary of the layers above: options, results, a scheme's interface."""

# Pickles of version 0.1.0 look for it here.
from .qp import QP

__all__ = ["QP"]
