"""The sets with closed forms, and the ways to combine sets."""

import itertools

import numpy as np

import jaxshadow as js
from tests.cases.case import Case
from tests.reference import Constraints


def simplex(n, radius):
    return Constraints.of(n, E=np.ones(n), f=[radius], lower=0)


def ball(n, radius):
    signs = list(itertools.product([-1.0, 1.0], repeat=n))
    return Constraints.of(n, G=signs, h=np.full(len(signs), radius))


CASES = [
    Case(
        "Box",
        dict(lower=[-1, 0, -np.inf, 0.25, -np.inf], upper=[1, 0.5, 0.75, np.inf, np.inf]),
        js.Box,
        lambda lower, upper: Constraints.of(5, lower=lower, upper=upper),
        (5,),
    ),
    Case(
        "Simplex",
        dict(radius=2),
        lambda radius: js.Simplex(6, radius),
        lambda radius: simplex(6, radius),
        (6,),
    ),
    Case(
        "CappedSimplex",
        dict(total=2.125, upper=[1, 0.5, 0.75, 2, 0.25, 1]),
        lambda total, upper: js.CappedSimplex(6, total, upper),
        lambda total, upper: Constraints.of(6, E=np.ones(6), f=[total], lower=0, upper=upper),
        (6,),
    ),
    Case(
        "L1Ball",
        dict(radius=1.5),
        lambda radius: js.L1Ball(5, radius),
        lambda radius: ball(5, radius),
        (5,),
    ),
    Case(
        "Product of a Stack and a free part",
        dict(radius=1.25),
        lambda radius: js.Product({"a": js.Stack(js.Simplex(3, radius), 2), "b": None}),
        lambda radius: Constraints.side_by_side([simplex(3, radius)] * 2 + [Constraints.of(3)]),
        {"a": (2, 3), "b": (3,)},
    ),
]
