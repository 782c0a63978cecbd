# A call into Python may raise, in the middle of a loop that has no way to fail. The exception then
# stays set in its thread, and every further product is NaN, which ends the loop. Each function
# that multiplies calls `raise_from_product` after its `nogil` block.


cdef extern from "Python.h":
    """
    #define duquad_raise_from_product() (PyErr_Occurred() ? -1 : 0)
    """
    void* PyErr_Occurred()
    void PyErr_SetObject(object kind, object error)
    int raise_from_product "duquad_raise_from_product"() except -1
