"""General polytopes: each way that the engine lays out its rows."""

import numpy as np

import jaxshadow as js
from tests.cases.case import Case
from tests.reference import Constraints


def numbers(seed, *shape):
    """Gaussian numbers that float32 holds exactly."""
    return np.round(64 * np.random.default_rng(seed).standard_normal(shape)) / 64


def describe(A_ub, b_ub, A_eq=(), b_eq=(), **bounds):
    return Constraints.of(A_ub.shape[1], A_ub, b_ub, A_eq, b_eq, **bounds)


CASES = [
    Case(
        "Polytope with few rows and some bounds",
        dict(
            A_ub=numbers(3, 3, 6),
            b_ub=[1, 0.5, np.inf],
            A_eq=numbers(4, 2, 6),
            b_eq=[0.25, -0.125],
            lower=[-1, 0, -np.inf, -0.5, -np.inf, -2],
            upper=[1, 0.5, 0.75, np.inf, np.inf, 1],
        ),
        js.Polytope,
        describe,
        (6,),
    ),
    Case(
        "Polytope with many rows and no bounds, in a Stack in a Product",
        dict(
            A_ub=numbers(0, 10, 4),
            b_ub=0.5 + np.abs(numbers(1, 10)),
            A_eq=numbers(2, 1, 4),
            b_eq=[0.25],
        ),
        lambda **data: js.Product({"a": js.Stack(js.Polytope(**data), 2), "b": None}),
        lambda **data: Constraints.side_by_side([describe(**data)] * 2 + [Constraints.of(1)]),
        {"a": (2, 4), "b": (1,)},
    ),
]
