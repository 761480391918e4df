"""Quadratic programs whose outcome is planted: a least value, an empty set, or a ray of descent."""

from typing import NamedTuple

import numpy as np

N, ROWS, EQUALITIES = 12, 16, 3
CURVATURES = [
    "definite",
    "ill-conditioned",
    "low rank",
    "some variables",
    "diagonal with zeros",
    "diagonal of many sizes",
    "regularized",
    "slight",
    "none",
]


class Program(NamedTuple):
    Q: np.ndarray
    c: np.ndarray
    constraints: dict
    x: np.ndarray
    """A minimizer, if there is one."""


def hessian(curvature, rng):
    basis = np.linalg.qr(rng.standard_normal((N, N)))[0]
    is_curved = rng.permutation(N) < N // 2
    match curvature:
        case "definite":
            return basis * rng.uniform(0.1, 1, N) @ basis.T
        case "ill-conditioned":
            return basis * np.geomspace(1e-9, 1, N) @ basis.T
        case "low rank":
            return basis[:, :5] @ basis[:, :5].T
        case "some variables":
            return (basis * rng.uniform(0.1, 1, N) @ basis.T) * np.outer(is_curved, is_curved)
        case "diagonal with zeros":
            return np.diag(is_curved * rng.uniform(0.1, 1, N))
        case "diagonal of many sizes":
            return np.diag(10 ** rng.uniform(-9, 3, N))
        case "regularized":
            return np.diag(np.where(is_curved, 1, 1e-9))
        case "slight":
            return 1e-7 * basis * rng.uniform(0.1, 1, N) @ basis.T
    return np.zeros((N, N))


def plant(curvature, outcome, is_sparse, decades, rng):
    """The variables, the rows and the objective are each rescaled by up to this many decades."""
    Q, x = hessian(curvature, rng), rng.standard_normal(N)
    A, E = (
        rng.standard_normal((count, N)) * (rng.random((count, N)) < (0.3 if is_sparse else 1))
        for count in (ROWS, EQUALITIES)
    )
    E[2] = 2 * E[0]
    sides = rng.choice([-1, 0, 1], N, p=[0.3, 0.6, 0.1])
    x[(sides < 0) & (rng.random(N) < 0.7)] = 0
    gaps = rng.choice([0.3, 2, np.inf], (2, N))
    lower, upper = x - np.where(sides < 0, 0, gaps[0]), x + np.where(sides > 0, 0, gaps[1])
    is_active = rng.random(ROWS) < 0.4
    slack = np.where(is_active, 0, rng.uniform(0.1, 2, ROWS))
    on_rows = is_active * rng.uniform(0.1, 1, ROWS) * (rng.random(ROWS) < 0.8)
    c = -Q @ x - on_rows @ A - rng.standard_normal(EQUALITIES) @ E - sides * rng.uniform(0.1, 1, N)

    if outcome == "unbounded":
        # Two entries may grow together: nothing curves along them, and every row falls or stays.
        pair = rng.permutation(N)[:2]
        Q[pair, :] = Q[:, pair] = 0
        upper[pair] = np.inf
        A[:, pair[1]] = -A[:, pair[0]] - (rng.random(ROWS) < 0.5) * np.abs(A[:, pair[1]])
        E[:, pair[1]] = -E[:, pair[0]]
        c[pair[1]] = -c[pair[0]] - rng.uniform(0.1, 1)
    b, f = A @ x + slack, E @ x
    if outcome == "empty":
        weights, signed = rng.uniform(0.2, 1, 3), rng.standard_normal(EQUALITIES)
        A[-1] = -weights @ A[:3] + signed @ E
        b[-1] = -weights @ b[:3] + signed @ f - 0.1

    units, rows, equalities, factor = (
        10 ** rng.uniform(-decades, decades, size) for size in (N, ROWS, EQUALITIES, ())
    )
    constraints = dict(
        A_ub=rows[:, None] * A * units,
        b_ub=rows * b,
        A_eq=equalities[:, None] * E * units,
        b_eq=equalities * f,
        lower=lower / units,
        upper=upper / units,
    )
    return Program(factor * Q * np.outer(units, units), factor * c * units, constraints, x / units)


def plant_many(curvature, outcome, is_sparse, decades, count, seed=0):
    """The same, stacked along a first axis."""
    rng = np.random.default_rng([seed, CURVATURES.index(curvature), is_sparse, decades])
    Q, c, constraints, x = zip(
        *(plant(curvature, outcome, is_sparse, decades, rng) for _ in range(count)), strict=True
    )
    stacked = {key: np.array([one[key] for one in constraints]) for key in constraints[0]}
    return Program(np.array(Q), np.array(c), stacked, np.array(x))


def value_errors(programs, xs):
    """How far each value is from the least, over the size of its terms at the planted point."""
    Q, c, _, best = programs

    def value(Q, c, x):
        return np.einsum("bi,bij,bj->b", x, Q, x) / 2 + np.einsum("bi,bi->b", c, x)

    return np.abs(value(Q, c, xs) - value(Q, c, best)) / value(np.abs(Q), np.abs(c), np.abs(best))
