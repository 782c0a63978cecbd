"""Tells the kernels how to keep to the threads that the user allowed."""

import ctypes
import os
import sys

from scipy.linalg import cython_blas

from .._hot_loops.base.runtime import control_blas, note_fork

# The functions that read and set the number of threads, in each BLAS that has them.
_CONTROLS = (
    ("scipy_openblas_get_num_threads", "scipy_openblas_set_num_threads"),
    ("openblas_get_num_threads", "openblas_set_num_threads"),
    ("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"),
    ("flexiblas_get_num_threads", "flexiblas_set_num_threads"),
)
_THIS_PROCESS, _MOST_LIBRARIES = ctypes.c_void_p(-1), 2048


def connect() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=note_fork)
    libraries = _libraries()
    for names in _CONTROLS:
        for library in libraries:
            if all(hasattr(library, name) for name in names):
                getter, setter = (ctypes.cast(library[name], ctypes.c_void_p) for name in names)
                control_blas(getter.value or 0, setter.value or 0)
                return


def _libraries() -> list[ctypes.CDLL]:
    """Where to look for the BLAS that the kernels call."""
    if sys.platform != "win32":
        # Looking a name up here searches the libraries that this one needs. So it leaves alone
        # the other BLAS that NumPy's wheels bring.
        return [ctypes.CDLL(cython_blas.__file__)]
    # Windows searches no further than the library asked. NumPy's BLAS has other names.
    handles, size = (ctypes.c_void_p * _MOST_LIBRARIES)(), ctypes.c_ulong()
    ctypes.WinDLL("kernel32").K32EnumProcessModules(
        _THIS_PROCESS, handles, ctypes.sizeof(handles), ctypes.byref(size)
    )
    return [ctypes.CDLL("loaded", handle=handle) for handle in handles if handle]
