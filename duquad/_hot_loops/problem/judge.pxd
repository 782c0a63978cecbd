# What other kernels may use of judge.pyx.

from duquad._kernels cimport Instance, Measures


cdef double CLEAR
cdef int require_units(Instance instance) except -1
cdef void judge_point(Instance instance, double eps, double eps_rel, Measures found) noexcept nogil
