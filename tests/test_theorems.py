"""The claims of "Walking in the Shadow", on seeded random instances."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from tests.reference import Constraints

N, TRIALS = 12, 40
SETS = {
    "box": (js.Box(np.zeros(N), 1), Constraints.of(N, lower=0, upper=1)),
    "simplex": (js.Simplex(N), Constraints.of(N, E=np.ones(N), f=[1], lower=0)),
}
pytestmark = pytest.mark.parametrize("polytope, constraints", SETS.values(), ids=SETS)


def points(constraints, rng):
    spread = rng.uniform(0.05, 1, (TRIALS, 1))
    found = np.array([constraints.project(y) for y in spread * rng.standard_normal((TRIALS, N))])
    return np.where(found < 1e-12, 0, found)


def convex_problems(constraints, rng, condition=8.0):
    """Quadratics with μ = 1 and L = `condition`, and their least values."""
    bases = np.linalg.qr(rng.standard_normal((TRIALS, N, N)))[0]
    Q = bases * np.linspace(1, condition, N) @ bases.mT
    c = rng.standard_normal((TRIALS, N))
    best = np.array([constraints.minimize(*row) for row in zip(Q, c, strict=True)])
    return Q, c, value(best, Q, c)


def value(x, Q, c):
    return np.sum(x * (np.einsum("bij,bj->bi", Q, x) / 2 + c), axis=1)


def test_curve_has_few_breakpoints_only_shadow_steps_and_the_right_end(polytope, constraints):
    rng = np.random.default_rng(0)
    xs, ws = points(constraints, rng), rng.standard_normal((TRIALS, N))
    ws[::2] = np.round(ws[::2])  # Ties, so that the minimizer of ⟨w, ·⟩ is not unique.
    curves = jax.jit(jax.vmap(lambda x, w: js.projection_curve(polytope, x, w)))(xs, ws)
    assert_array_equal(curves.status, js.Status.SUCCESS)
    assert np.all(curves.count - 1 <= N) and np.max(curves.count) > N // 2
    fields = (np.asarray(a) for a in (curves.count, curves.times, curves.points, curves.kinds))
    for x, w, count, times, corners, kinds in zip(xs, ws, *fields, strict=True):
        assert_array_equal(kinds[:count], [js.Curve.SHADOW] * (count - 1) + [js.Curve.PLATEAU])
        for k in range(count - 1):
            direction = (corners[k + 1] - corners[k]) / (times[k + 1] - times[k])
            assert_allclose(direction, constraints.shadow(corners[k], w), atol=1e-8)
        minimizers = constraints._replace(
            G=np.vstack([constraints.G, w]), h=np.r_[constraints.h, constraints.least(w) + 1e-11]
        )
        assert_allclose(corners[count - 1], minimizers.project(x), atol=1e-7)


def test_shadow_is_steepest_and_bounds_the_error(polytope, constraints):
    rng = np.random.default_rng(1)
    xs, (Q, c, least) = points(constraints, rng), convex_problems(constraints, rng)
    gradients = np.einsum("bij,bj->bi", Q, xs) + c
    shadows = np.asarray(js.shadow(polytope, xs, gradients))
    steepness = np.linalg.norm(shadows, axis=1)
    assert_allclose(-np.sum(gradients * shadows, axis=1), steepness**2)
    for x, gradient, bound in zip(xs, gradients, steepness, strict=True):
        others = points(constraints, rng)[:10] - x
        assert np.all(-others @ gradient <= bound * np.linalg.norm(others, axis=1) + 1e-12)
    assert np.all(steepness**2 >= 2 * (value(xs, Q, c) - least))


@pytest.mark.parametrize("published", [False, True], ids=["ShadowWalk", "ShadowCG"])
def test_linear_rate(polytope, constraints, published):
    rng = np.random.default_rng(2)
    xs, (Q, c, least) = points(constraints, rng), convex_problems(constraints, rng)
    solver = js.ShadowCG(False, lipschitz=8.0) if published else js.ShadowWalk(lipschitz=8.0)

    def run(x, Q, c):
        options = dict(solver=solver, tol=0, max_steps=30, history=True)
        return js.solve(js.Quadratic(Q, c), polytope, x, **options).history.value

    errors = np.asarray(jax.jit(jax.vmap(run))(xs, Q, c)) - least[:, None]
    # A Frank-Wolfe step gains min(1/2, μ/(L·D²)) of the error, for a set of diameter D.
    squared_diameter = N if isinstance(polytope, js.Box) else 2
    rate = 1 - 1 / (8 * squared_diameter if published else 8)
    assert np.all(errors[:, 1:] <= rate * errors[:, :-1] + 1e-12)


def test_trace_opt_searches_the_segment_that_reaches_one_over_l(polytope, constraints):
    rng = np.random.default_rng(3)
    xs, (Q, c, _) = points(constraints, rng), convex_problems(constraints, rng)

    def run(x, Q, c):
        solver = js.ShadowWalk(lipschitz=8.0, walk=True)
        result = js.solve(js.Quadratic(Q, c), polytope, x, solver=solver, tol=0, max_steps=1)
        return result.x, result.counts

    found, counts = jax.jit(jax.vmap(run))(xs, Q, c)
    assert_array_equal(counts.in_face_steps, 0)
    for row, x in enumerate(xs):
        # The paper's algorithm, with the reference solver as its shadow oracle.
        gradient, time, segments = Q[row] @ x + c[row], 0, 0
        while np.abs(direction := constraints.shadow(x, gradient)).max() > 1e-9:
            length, segments = constraints.max_step(x, direction), segments + 1
            if time + length >= 1 / 8:
                best = -(Q[row] @ x + c[row]) @ direction / (direction @ Q[row] @ direction)
                x = x + np.clip(best, 0, length) * direction
                break
            x, time = x + length * direction, time + length
        assert_allclose(found[row], x, atol=1e-9)
        assert counts.shadow_steps[row] == segments
