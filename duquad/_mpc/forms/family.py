"""A controller's QPs as a family in the few parameters that C or a certificate lets vary."""

from typing import Any, NamedTuple

import numpy as np

from ..._problem.types import Array
from ..._schemes.embedded.parametric import Family


class Group(NamedTuple):
    """Parameters of the family. Each stands for the sum of a column of the controller's `places`,
    and replaces their present values, or else is added to them."""

    places: np.ndarray
    replaces: bool = True


def held(places: np.ndarray, replaces: bool = True) -> Group:
    """One value for all stages."""
    return Group(np.atleast_2d(places), replaces)


def staged(places: np.ndarray) -> Group:
    """A value for each stage."""
    return Group(places.reshape(1, -1))


def family_of(parametric: Any, groups: list[Group], feedback: bool) -> Family:
    """`parametric` is the controller's, made with or without `feedback`."""
    vectors: Array = parametric.vectors
    fixed = parametric.parameters.copy()
    for group in groups:
        if group.replaces:
            fixed[group.places] = 0.0
    columns = [vectors[:, group.places].sum(axis=1) for group in groups]
    lifted = parametric.slacks.start if feedback else 0
    return Family(parametric.qp, np.column_stack([*columns, vectors @ fixed]), lifted)
