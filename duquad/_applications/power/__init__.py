"""The parts of `duquad.power`: a case, its costs, its QP, and the answer or the lack of one."""
