# The partition of a parametric QP's region by what the active-set loop does there.
