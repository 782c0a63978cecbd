"""Matrices that are known by their products: the user's operators, factors and Dask arrays.

Each becomes a `Matrix` whose `operator` has `read_back`, for the QP's attribute. That of a Q also
has `diagonal`, for scaling, and `is_semidefinite`; that of a G has `squares`, `maxima`,
`some_rows` and `is_remote`.
"""
