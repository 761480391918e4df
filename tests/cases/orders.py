"""Rankings and nondecreasing vectors."""

import itertools

import numpy as np

import jaxshadow as js
from tests.cases.case import Case
from tests.reference import Constraints


def permutahedron(weights):
    """Any k entries sum to at least the k smallest weights."""
    n = len(weights)
    subsets = np.array(list(itertools.product([0, 1], repeat=n)))[1:-1]
    least = np.cumsum(np.sort(weights))[subsets.sum(axis=1) - 1]
    return Constraints.of(n, G=-subsets, h=-least, E=np.ones(n), f=[np.sum(weights)])


def monotone(n, lower=-np.inf, upper=np.inf):
    falls = -np.diff(np.eye(n), axis=0)
    return Constraints.of(n, G=falls, h=np.zeros(n - 1), lower=lower, upper=upper)


CASES = [
    Case(
        "Permutahedron with unsorted and tied weights",
        dict(weights=[0.5, -1, 1.5, 0.5, 0.125, -1]),
        js.Permutahedron,
        permutahedron,
        (6,),
        lambda rng: dict(weights=rng.standard_normal(4)[[0, 1, 2, 0, 3, 1]]),
    ),
    Case(
        "Monotone",
        dict(lower=-0.5, upper=0.75),
        lambda **bounds: js.Monotone(6, **bounds),
        lambda **bounds: monotone(6, **bounds),
        (6,),
    ),
]
