# The per-element work in a step of the tuned solver of a ConvexProblem. The user's functions are
# called between these, so each is a function of plain arrays.

include "learning.pxi"
include "faces.pxi"
include "residuals.pxi"
