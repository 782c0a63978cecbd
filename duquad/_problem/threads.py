"""Tells the kernels how to keep to the threads that the user allowed."""

import ctypes
import os

from scipy.linalg import cython_blas

from .._hot_loops.base.runtime import control_blas, note_fork

# The functions that read and set the number of threads, in each BLAS that has them.
_CONTROLS = (
    ("scipy_openblas_get_num_threads", "scipy_openblas_set_num_threads"),
    ("openblas_get_num_threads", "openblas_set_num_threads"),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
    ("flexiblas_get_num_threads", "flexiblas_set_num_threads"),
)


def connect() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=note_fork)
    # Looking a name up here searches the libraries that this one needs. So it finds the BLAS that
    # the kernels call, and leaves alone the other that NumPy's wheels bring.
    library = ctypes.CDLL(cython_blas.__file__)
    for names in _CONTROLS:
        if all(hasattr(library, name) for name in names):
            getter, setter = (ctypes.cast(library[name], ctypes.c_void_p).value for name in names)
            control_blas(getter or 0, setter or 0)
            return
