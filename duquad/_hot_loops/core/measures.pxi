# What is known of a point. A class of doubles is quicker to make than a tuple of floats.

@cython.final
@cython.freelist(8)
cdef class Measures:
    """A point's objectives, its three residuals in the max norm, and the scale of each."""

    def __init__(
        self, *, objective=NAN, dual_objective=NAN, violation=NAN, stationarity=NAN, gap=NAN,
        primal_scale=NAN, dual_scale=NAN, gap_scale=NAN,
    ):
        self.objective, self.dual_objective, self.gap = objective, dual_objective, gap
        self.violation, self.stationarity = violation, stationarity
        self.primal_scale, self.dual_scale, self.gap_scale = primal_scale, dual_scale, gap_scale

    def combine(self, Measures other not None):
        """Take the larger errors of another view of the point, whose norms count as those here."""
        self.primal_error = larger(other.primal_error, self.primal_error)
        self.dual_error = larger(other.dual_error, self.dual_error)
        self.gap_error = larger(other.gap_error, self.gap_error)
        self.worst_error = larger(other.worst_error, self.worst_error)
        self.is_entrywise = other.worst_error <= 1.0

    def error(self, double eps, double eps_rel):
        """The largest residual in tolerances. NaN if the gap is, as any fault makes it."""
        cdef double residual = larger(
            self.violation / (eps + eps_rel * self.primal_scale),
            self.stationarity / (eps + eps_rel * self.dual_scale),
        )
        return larger(residual, self.gap / (eps + eps_rel * self.gap_scale))
