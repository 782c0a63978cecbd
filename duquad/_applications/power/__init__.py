"""The parts of `duquad.power`: reading a case, and its costs."""
