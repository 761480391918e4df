"""Awkward polytopes, each built around the answer to a projection.

A point x and some constraints through it are drawn first. Then y is x plus a nonnegative
combination of their normals, which makes x the projection of y.
"""

from typing import NamedTuple

import numpy as np


class Shape(NamedTuple):
    name: str
    n: int
    inequalities: int
    equalities: int
    has_bounds: bool

    def __repr__(self):
        return self.name


KINDS = [
    "benign",
    "more active rows than dimensions",
    "dependent rows",
    "nearly parallel rows",
    "almost identical rows",
    "zero multipliers",
    "row scales",
    "far away",
    "no interior",
    "apex at the origin",
    "everything at once",
]


def plant(shape, kind, rng):
    """`(constraints, y, x)`, where `constraints` are keyword arguments for `Polytope`."""

    def has(trait):
        return kind in (trait, "everything at once")

    n, rows, equalities = shape.n, shape.inequalities, shape.equalities
    x = rng.standard_normal(n) * (kind != "apex at the origin")
    A, E = rng.standard_normal((rows, n)), rng.standard_normal((equalities, n))
    freedom = min(n - equalities, rows)
    active = rng.integers(freedom // 2 + 1) if kind == "benign" else rng.integers(4, freedom + 1)
    sides = rng.choice([-1, 0, 1], n, p=[0.1, 0.8, 0.1]) * shape.has_bounds
    if has("more active rows than dimensions") or kind == "apex at the origin":
        active = rng.integers(freedom, rows + 1)
        sides = rng.choice([-1, 0, 1], n) * shape.has_bounds
    if has("dependent rows"):
        A[1] = A[0] * rng.uniform(0.1, 10)
        A[active - 1] = rng.standard_normal(2) @ A[1:3] + rng.standard_normal(equalities) @ E
        E[-1:] = rng.standard_normal(max(equalities - 1, 0)) @ E[:-1]
    if has("nearly parallel rows") or kind == "almost identical rows":
        exponents = (-15, -5) if kind == "almost identical rows" else (-5, -2)
        for row in range(1, active, 3):
            A[row] = A[row - 1] + 10 ** rng.uniform(*exponents) * rng.standard_normal(n)
    if has("no interior"):
        some = rng.integers(1, 4)
        A[some] = -rng.uniform(0.1, 2, some) @ A[:some]

    is_active = np.arange(rows) < active
    b = A @ x + np.where(is_active, 0, rng.uniform(0.1, 3, rows))
    on_rows, on_bounds = is_active * rng.uniform(0.1, 1, rows), rng.uniform(0.1, 1, n)
    if has("zero multipliers"):
        on_rows, on_bounds = (
            on_rows * rng.integers(2, size=rows),
            on_bounds * rng.integers(2, size=n),
        )
    normal = on_rows @ A + rng.standard_normal(equalities) @ E + sides * on_bounds
    y = x + normal * (1e4 if has("far away") else 1) / np.sqrt(n)

    scales = 10 ** rng.uniform(-6, 6, rows + equalities) if has("row scales") else 1
    whole = np.c_[np.r_[A, E], np.r_[b, E @ x]] * np.reshape(scales, (-1, 1))
    ub, eq = rng.permutation(whole[:rows]), whole[rows:]
    constraints = dict(A_ub=ub[:, :-1], b_ub=ub[:, -1], A_eq=eq[:, :-1], b_eq=eq[:, -1])
    if shape.has_bounds:
        gaps = rng.choice([0.3, 2, np.inf], (2, n))
        pinned = has("no interior") & (sides != 0) & (rng.random(n) < 0.3)
        constraints["lower"] = x - np.where((sides < 0) | pinned, 0, gaps[0])
        constraints["upper"] = x + np.where((sides > 0) | pinned, 0, gaps[1])
    return constraints, y, x


def plant_many(shape, kind, count, seed=0):
    """The same, stacked along a first axis."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    constraints, ys, xs = zip(*(plant(shape, kind, rng) for _ in range(count)), strict=True)
    stacked = {key: np.array([one[key] for one in constraints]) for key in constraints[0]}
    return stacked, np.array(ys), np.array(xs)
