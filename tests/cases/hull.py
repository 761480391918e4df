"""Convex hulls, whose constraints come from Qhull."""

import itertools

import numpy as np
import scipy.linalg
import scipy.spatial

import jaxshadow as js
from tests.cases.case import Case
from tests.reference import Constraints


def hull(vertices):
    """The facets of a hull of at least two dimensions, and the equations of its affine hull."""
    middle = np.mean(vertices, axis=0)
    span = scipy.linalg.orth((vertices - middle).T, 1e-10)
    across = scipy.linalg.null_space(span.T).T
    planes = scipy.spatial.ConvexHull((vertices - middle) @ span).equations
    # Qhull cuts each facet into simplices.
    repeats = np.tril(scipy.spatial.distance.cdist(planes, planes) < 1e-10, -1).any(axis=1)
    G, h = planes[~repeats, :-1] @ span.T, -planes[~repeats, -1]
    return Constraints.of(len(middle), G=G, h=h + G @ middle, E=across, f=across @ middle)


def _house():
    """A sheared cube with a roof, lying flat in four dimensions, with rows that add nothing."""
    cube = list(itertools.product([-1, 1], repeat=3))
    spare = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0.5, -0.25, 0.5], [1, 1, 1], [-1, 1, -1]]
    shear = [[0.75, 0.25, 0, 0.25], [0, 0.5, 0.25, -0.5], [0.125, 0, 0.75, 0.25]]
    return np.array([*spare, *cube, [0.25, 0, 1.75]]) @ shear + [0.125, 0, -0.25, 0.25]


HOUSE = _house()

CASES = [
    Case(
        "ConvexHull, flat and with square faces",
        dict(vertices=HOUSE),
        js.ConvexHull,
        hull,
        (4,),
        # An affine map keeps the square faces flat.
        lambda rng: dict(vertices=HOUSE @ rng.standard_normal((4, 4)) + rng.standard_normal(4)),
    ),
]
