"""Convex problems with a planted answer, whose variables have units from 1e-4 to 1e4.

Each loss acts on z = Ax. The observations are chosen so that the gradient at a chosen point is a
chosen normal of the set, which makes that point a minimizer. Where the set cannot follow a change
of units, only the columns of A change.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxshadow as js

LOSSES = {
    "squares": lambda np, z, y: (z - y) ** 2,
    "logistic": lambda np, z, y: np.logaddexp(0, z) - y * z,
    "Poisson": lambda np, z, y: np.exp(z) - y * z,
    "Poisson, identity link": lambda np, z, y: z - y * np.log(z),
    "entropy": lambda np, z, y: z * (np.log(z) - 1 - y),
}
# The y at which a loss has a given slope at z.
OBSERVATIONS = {
    "squares": lambda z, slope: z - slope / 2,
    "logistic": lambda z, slope: 1 / (1 + np.exp(-z)) - slope,
    "Poisson": lambda z, slope: np.exp(z) - slope,
    "Poisson, identity link": lambda z, slope: z * (1 - slope),
    "entropy": lambda z, slope: np.log(z) - slope,
}
POSITIVE = ("Poisson, identity link", "entropy")


class Planted(NamedTuple):
    A: np.ndarray
    y: np.ndarray
    factor: float
    numbers: tuple
    """The set's arguments."""
    x: np.ndarray
    rate: np.ndarray
    """The change in y that, with the set growing at the rate 1, makes x and the normal do so."""


def box(rng, x, held, units):
    upper = np.where(rng.random(len(x)) < 0.5, np.inf, 3 * units)
    at_upper = ~held & np.isfinite(upper) & (rng.random(len(x)) < 0.2)
    return (np.where(at_upper, x, upper),), x, (1.0 * held - at_upper) * rng.random(len(x)) / units


def simplex(rng, x, held, units):
    return (x.sum(),), x, held * rng.random(len(x)) / units + rng.normal() / units.max()


def capped(rng, x, held, units):
    (total,), _, gradient = simplex(rng, x, held, units)
    at_cap = ~held & (rng.random(len(x)) < 0.2)
    return (total, np.where(at_cap, x, total)), x, gradient - at_cap * rng.random(len(x)) / units


def ball(rng, x, held, units):
    signs, level = rng.choice([-1, 1], len(x)), rng.random() / units.max()
    return (x.sum(),), signs * x, -signs * level * np.where(held, rng.random(len(x)), 1)


def polytope(rng, x, held, units):
    G, E = rng.normal(size=(4, len(x))) / units, rng.random((1, len(x))) / units
    is_active = np.arange(4) < 2
    gradient = held * rng.random(len(x)) / units - is_active * rng.random(4) @ G / 4
    return (G, G @ x + ~is_active, E, E @ x), x, gradient + rng.normal() * E[0]


# For each set: its planted data, its constructor, and the losses that are finite at its start.
SETS = {
    "Box": (box, lambda n, upper: js.Box(0, upper), list(LOSSES)),
    "Simplex": (simplex, js.Simplex, ["squares", "logistic", *POSITIVE]),
    "CappedSimplex": (capped, js.CappedSimplex, ["squares", "logistic", *POSITIVE]),
    "L1Ball": (ball, js.L1Ball, ["squares", "logistic", "Poisson"]),
    "Polytope": (polytope, lambda n, *rows: js.Polytope(*rows, lower=0), list(LOSSES)),
}


def plant(rng, name, loss, n, spread=4):
    rows = 2 * n + 4
    units = 10 ** (rng.choice([spread / 2, spread]) * rng.uniform(-1, 1, n))
    held = rng.permutation(n) < rng.integers(0, n // 2 + 1)
    if loss == "entropy":
        # Each entry has a term of its own, and those that would be at 0 are far below the others.
        A = np.vstack([np.eye(n), rng.random((rows - n, n)) / n])
        x, held = np.where(held, 10 ** rng.uniform(-12, -3, n), rng.uniform(0.1, 1, n)), held < 0
    else:
        # Features share a factor and a mean, as raw ones do.
        common = rng.normal(size=(rows, 1)) * rng.normal(size=n) + 2 * rng.random(n)
        A = (common + 10 ** rng.uniform(-1.5, 0) * rng.normal(size=(rows, n))) / n
        A, x = np.abs(A) if loss in POSITIVE else A, ~held * rng.uniform(0.1, 1, n)
    numbers, x, gradient = SETS[name][0](rng, x * units, held, units)

    basis, triangle = np.linalg.qr(A)
    slope, noise = basis @ np.linalg.solve(triangle.T, gradient * units), rng.normal(size=rows)
    noise -= basis @ (basis.T @ noise)
    z = A @ (x / units)
    # Slopes this small keep the observations within each loss's range.
    limit = min(1, *(1 / (1 + np.exp(np.abs(z))))) * 10 ** rng.uniform(-2, -0.5)
    slope = limit * (slope / max(np.abs(slope).max(), 1e-300) + noise / np.abs(noise).max())
    # A complex step gives the value and its derivative.
    y = OBSERVATIONS[loss](z * (1 + 1e-20j), slope * (1 + 1e-20j))
    return Planted(A / units, y.real, 10 ** rng.uniform(-4, 4), numbers, x, y.imag * 1e20)


def batch(seed, name, losses, count, n, dtype, spread=4):
    """`count` problems that take the losses in turn, and the index of each one's loss."""
    rng, which = np.random.default_rng(seed), np.arange(count, dtype=np.int32) % len(losses)
    rows = [plant(rng, name, losses[index], n, spread) for index in which]
    return jax.tree.map(lambda *leaves: np.array(leaves, dtype), *rows), which


def solver(name, losses, n, structured=False, differentiate=False, **options):
    """A function that solves a `batch`. With `structured`, the loss is `LeastSquares`.

    With `differentiate` it also returns a derivative of x, which should be x itself.
    """

    def objective(x, problem, index):
        branches = [lambda z, y, loss=loss: jnp.sum(LOSSES[loss](jnp, z, y)) for loss in losses]
        return problem.factor * jax.lax.switch(index, branches, problem.A @ x, problem.y)

    def solve(problem, index):
        polytope = SETS[name][1](n, *problem.numbers)
        if structured:
            root = jnp.sqrt(problem.factor)
            return js.solve(
                js.LeastSquares(root * problem.A, root * problem.y), polytope, **options
            )
        return js.solve(objective, polytope, args=(problem, index), **options)

    def solve_and_differentiate(problem, index):
        def grown(t):
            numbers = [
                a if a.ndim == 2 else a + t * jnp.where(jnp.isinf(a), 0, a) for a in problem.numbers
            ]
            result = solve(problem._replace(y=problem.y + t * problem.rate, numbers=numbers), index)
            return result.x, result

        return jax.jacrev(grown, has_aux=True)(jnp.zeros_like(problem.factor))[::-1]

    return jax.jit(jax.vmap(solve_and_differentiate if differentiate else solve))


def errors(problems, which, losses, x):
    """The error in each value, found in float64, as a multiple of what a success may have.

    That is 1e-3 or 1e-8 of the least value, plus the rounding of the value's terms.
    """
    epsilon = np.finfo(problems.A.dtype).eps
    A, y, best = (np.asarray(a, float) for a in (problems.A, problems.y, problems.x))
    found = np.full(len(A), np.nan)
    for index, loss in enumerate(losses):
        rows = which == index
        with np.errstate(all="ignore"):
            reached, least = (
                LOSSES[loss](np, np.einsum("bij,bj->bi", A[rows], point[rows]), y[rows])
                for point in (np.asarray(x, float), best)
            )
        allowed = (1e-3 if epsilon > 1e-9 else 1e-8) * np.abs(least.sum(axis=1))
        allowed += 4 * epsilon * np.abs(least).sum(axis=1)
        found[rows] = np.abs((reached - least).sum(axis=1)) / allowed
    return found


def derivative_errors(problems, derivatives):
    """The largest error in each derivative as a share of its size, with unit columns."""
    columns = np.linalg.norm(np.asarray(problems.A, float), axis=1)
    wrong, right = (np.abs(columns * v).max(axis=1) for v in (derivatives - problems.x, problems.x))
    return wrong / right
