"""Soft constraints, against Clarabel on the problem with slack variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from tests.reference import clarabel_qp
from tests.test_export import faults, lower, with_gradients

COUNT = 16


def conflicting(n, rows, seed=0):
    """Rows that leave no point, of which the first two are hard, and a target for each solve."""
    rng = np.random.default_rng(seed)
    G, h = (
        rng.standard_normal((rows, n)) * 10.0 ** rng.integers(-2, 3, (rows, 1)),
        rng.uniform(-1, 1, rows),
    )
    sizes = np.linalg.norm(G, axis=1)
    G[-1], h[:2] = 0, np.abs(h[:2])
    penalty = np.r_[np.inf, np.inf, rng.uniform(0.1, 3, rows - 2)] / sizes
    factor = rng.standard_normal((n, n))
    data = dict(G=G, h=h * sizes, E=rng.standard_normal((1, n)), f=np.zeros(1), penalty=penalty)
    return data, factor @ factor.T / n + np.eye(n), 2 * rng.standard_normal((COUNT, n))


def with_slacks(Q, c, G, h, E, f, penalty):
    """The point, the value and the rows' multipliers, within the bounds ±1."""
    n, is_soft = len(c), np.isfinite(penalty)
    slacks, count = np.eye(len(G))[:, is_soft], is_soft.sum()
    Q, c = np.pad(Q, (0, count)), np.r_[c, penalty[is_soft]]
    low, high = np.r_[[-1] * n, [0] * count], np.r_[[1] * n, [np.inf] * count]
    z, named = clarabel_qp(
        Q, c, np.c_[G, -slacks], h, np.pad(E, ((0, 0), (0, count))), f, low, high
    )
    return z[:n], z @ Q @ z / 2 + c @ z, named["b_ub"]


def polytope(data):
    return js.Polytope(data["G"], data["h"], data["E"], data["f"], -1, 1)


def in_dtype(tree, dtype):
    return jax.tree.map(lambda array: np.asarray(array, dtype), tree)


@pytest.mark.parametrize("size", [(5, 14), (14, 40)], ids=["search", "shortcut"])
def test_the_layer_and_its_gradients(size, dtype):
    data, _, ys = conflicting(*size)
    rng = np.random.default_rng(1)
    weights = rng.standard_normal(ys.shape)
    shifts = jax.tree.map(
        lambda a: np.nan_to_num(a, posinf=0) * rng.standard_normal(a.shape), (data, ys)
    )

    def loss(data, ys):
        xs = js.projection_layer(polytope(data), ys, penalty=data["penalty"])
        return jnp.sum(xs * weights.astype(dtype)), xs

    slopes, xs = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(*in_dtype((data, ys), dtype))

    def exact(step):
        moved, targets = jax.tree.map(lambda a, shift: a + step * shift, (data, ys), shifts)
        return np.array([with_slacks(np.eye(len(y)), -y, **moved)[0] for y in targets])

    assert_allclose(xs, exact(0), atol=1e-8 if dtype is np.float64 else 1e-4)
    found = sum(
        np.vdot(*pair) for pair in zip(*map(jax.tree.leaves, (slopes, shifts)), strict=True)
    )
    assert_allclose(
        found,
        np.vdot(exact(1e-5) - exact(-1e-5), weights) / 2e-5,
        rtol=1e-4 if dtype is np.float64 else 2e-3,
    )


@pytest.mark.parametrize("kind", ["Quadratic", "function"])
def test_solve_and_its_derivatives(kind, dtype):
    data, Q, cs = conflicting(5, 14, seed=2)
    shift = np.nan_to_num(data["penalty"], posinf=0) * np.random.default_rng(3).standard_normal(14)

    def run(data, Q, c, shift):
        def outcome(penalty):
            objective = js.Quadratic(Q, c)
            fun = objective if kind == "Quadratic" else lambda x: objective(x)
            result = js.solve(fun, polytope(data), penalty=penalty)
            return result.x, result.value, result.multipliers["b_ub"] / penalty

        return jax.jvp(outcome, (data["penalty"],), (shift,))

    def exact(c, step):
        penalty = data["penalty"] + step * shift
        x, value, multipliers = with_slacks(Q, c, **data | dict(penalty=penalty))
        return np.r_[x, value, (multipliers / penalty)[2:]]

    batched = jax.jit(jax.vmap(run, (None, None, 0, None)))
    found, slopes = (
        np.c_[x, value, shares[:, 2:]]
        for x, value, shares in batched(*in_dtype((data, Q, cs, shift), dtype))
    )
    assert_allclose(found, [exact(c, 0) for c in cs], atol=1e-7 if dtype is np.float64 else 1e-3)
    expected = [(exact(c, 1e-5) - exact(c, -1e-5)) / 2e-5 for c in cs]
    assert_allclose(slopes, expected, atol=1e-4 if dtype is np.float64 else 5e-3)


def test_any_price_on_a_conflict_and_on_a_feasible_set(dtype):
    """With x ≤ 0 and x ≥ gap, the least of (x − 2)²/2 is at max(2 − price, gap), at a price ≥ 1."""

    def solve(price, gap, curvature):
        objective = js.Quadratic(jnp.stack([curvature, 1.0]), jnp.array([-2.0, -1]))
        result = js.solve(
            objective,
            js.Polytope(jnp.array([[1.0, 0], [-1, 0]]), jnp.stack([0.0, -gap])),
            penalty=price,
        )
        return result.x[0], result.value, result.status

    cases = [(0, 1, 1), (0.5, 1, 1), (1e4, 1, 1), (1e30, -1, 1), (np.inf, -1, 1), (3, -1, 0)]
    cases += [(np.inf, 1, 1), (1, -1, 0), (-1, -1, 1), (np.nan, -1, 1)]
    x, value, status = jax.jit(jax.vmap(solve))(*np.array(cases, dtype).T)
    assert_allclose(x[:6], [2, 1.5, 1, 0, 0, 0], atol=4 * np.finfo(dtype).eps)
    assert_allclose(value[:6], np.array([-2, -1.125, 1e4 - 1.5, 0, 0, 0]) - 0.5, rtol=1e-6)
    failures = [js.Status.INFEASIBLE, js.Status.UNBOUNDED, js.Status.NONFINITE, js.Status.NONFINITE]
    assert_array_equal(status, [0] * 6 + failures)


def test_a_prefix_of_a_rule_and_the_surrogate_gradient():
    def rule(x):
        return {"sum": x[2:].sum() == 0, "soft": jnp.abs(x[:2]) <= 1, "hard": x[2] >= 0.1}

    def nearest(y, price):
        return js.projection_layer(
            js.Constraints(rule, 4), y, penalty={"soft": price, "sum": 0.0}, gradient="shadow"
        )

    x, pullback = jax.vjp(nearest, jnp.array([-3.0, 3, -1, 1]), jnp.array([0.5, jnp.inf]))
    assert_array_equal(x[1:3], [1, 0.1])
    assert_allclose(x, [-2.5, 1, 0.1, -0.1])
    on_y, on_price = pullback(jnp.array([1.0, -1, 0, 0]))
    assert_allclose(np.r_[on_y, on_price], [1, 0, 0, 0, 1, 0], atol=1e-12)


def test_it_lowers_for_accelerators_with_its_multipliers():
    def run(price, rows):
        def results(price, rows):
            band = js.Constraints(lambda x, r: [jnp.abs(x) <= r[1], r[0] @ x <= 1], 3, args=(rows,))
            solves = (
                js.solve(fun, band, rows[0], penalty=price)
                for fun in (js.Quadratic(rows[1]), jnp.sum)
            )
            return js.projection_layer(band, rows, penalty=price), [r.multipliers for r in solves]

        return with_gradients(results, price, rows)

    assert not list(faults(lower(run, 3, np.float32(2))))


@pytest.mark.parametrize(
    ("polytope", "penalty", "message"),
    [
        (js.Simplex(2), 1, "is a Simplex"),
        (js.Polytope(A_eq=[[1, 1]], b_eq=1), 1, "has none"),
        (js.Polytope([[1, 1]], 1), [1, 2], r"shape \(2,\)"),
        (js.Polytope([[1, 1]], 1), -1, "negative"),
        (js.Constraints(lambda x: {"a": x.sum() == 1}, 2), 1, "reaches none"),
        (js.Constraints(lambda x: {"a": x >= 0}, 2), {"b": 1}, "prefix"),
    ],
)
def test_a_penalty_that_cannot_apply_raises(polytope, penalty, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.solve(jnp.sum, polytope, penalty=penalty)
