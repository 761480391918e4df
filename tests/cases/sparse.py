"""A sparse polytope whose entries are unsorted, repeated and zero, with an empty row."""

import jax
import numpy as np
import scipy.sparse as sp
from jax.experimental import sparse

import jaxshadow as js
from tests.cases.case import Case
from tests.cases.polytope import numbers
from tests.reference import Constraints

UB = np.array([[3, 5], [0, 1], [1, 2], [0, 0], [3, 3], [0, 1], [1, 4], [0, 4], [1, 0]]), (4, 6)
EQ = np.array([[1, 5], [0, 0], [1, 1], [0, 2], [0, 3], [1, 3]]), (2, 6)


def bcoo(entries, indices, shape):
    """A matrix whose indices stay known under jit."""
    with jax.ensure_compile_time_eval():
        return sparse.BCOO((entries, indices.astype(np.int32)), shape=shape)


def build(A_ub, A_eq, **limits):
    return js.SparsePolytope(A_ub=bcoo(A_ub, *UB), A_eq=bcoo(A_eq, *EQ), **limits)


def describe(A_ub, b_ub, A_eq, b_eq, **bounds):
    A_ub, A_eq = (
        sp.coo_array((entries, indices.T), shape).toarray()
        for entries, (indices, shape) in ((A_ub, UB), (A_eq, EQ))
    )
    return Constraints.of(6, A_ub, b_ub, A_eq, b_eq, **bounds)


CASES = [
    Case(
        "SparsePolytope",
        dict(
            A_ub=np.append(numbers(3, 8), 0),
            b_ub=[1, 0.5, 1, 0.25],
            A_eq=numbers(4, 6),
            b_eq=[0.03125, -0.015625],
            lower=[-1, 0, -np.inf, -0.5, -np.inf, -2],
            upper=[1, 0.5, 0.75, np.inf, np.inf, 1],
        ),
        build,
        describe,
        (6,),
    )
]
