"""Large functions on a box, whose kinks are on single entries."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js

pytestmark = pytest.mark.lenient

N = 200


def cost(w, strength, X, y):
    kinks = jnp.abs(w[:150]).sum() + jax.nn.relu(0.5 - 2 * w[150:190]).sum()
    return jnp.sum(jnp.cosh(X @ w - y)) + strength * kinks


def planted(seed):
    """Raw features, and data at which a chosen point meets the conditions for a minimum."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(2 * N, 3)) @ rng.normal(size=(3, N)) + rng.normal(size=(2 * N, N)) + 1
    X *= 2.0 ** rng.integers(-4, 4, N) / 16
    index, w = np.arange(N), rng.choice([-1, -0.5, 0, 0, 0.25, 0.75], N)
    inside = rng.uniform(0.1, 0.9, N)
    slopes = np.where(w == 0, 2 * inside - 1, np.sign(w)) * (index < 150)
    slopes -= 2 * np.where(w == 0.25, inside, w < 0.25) * (index >= 150) * (index < 190)
    on_floor = (w == -1) * rng.uniform(0.1, 1, N)
    residual = np.arcsinh(np.linalg.lstsq(X.T, 0.1 * (on_floor - slopes))[0])
    return X, X @ w - residual, w, 0.1 * on_floor


def test_a_planted_answer_with_its_multipliers_and_a_derivative(dtype):
    def value(strength, X, y):
        allowed = js.Constraints(lambda w: {"floor": w >= -1}, N)
        assert "steps on a box" in js.explain(cost, allowed, args=(strength, X, y))
        result = js.solve(cost, allowed, args=(strength, X, y), history=True, max_steps=2000)
        return result.value, result

    X, y, answers, pressures = map(np.stack, zip(*map(planted, range(2)), strict=True))
    solve = jax.jit(jax.vmap(jax.grad(value, has_aux=True), (None, 0, 0)))
    slopes, result = solve(dtype(0.1), X.astype(dtype), y.astype(dtype))
    assert result.success.all()
    assert_array_equal(result.history.counts.gradients[:, -1], result.counts.gradients)
    for row, w in enumerate(answers):
        kinks = np.abs(w[:150]).sum() + np.maximum(0.5 - 2 * w[150:190], 0).sum()
        least = np.cosh(X[row] @ w - y[row]).sum() + 0.1 * kinks
        assert_allclose(result.value[row], least, rtol=1e-5 if dtype is np.float32 else 1e-10)
        tolerance = 1e-2 if dtype is np.float32 else 1e-7
        assert_allclose(result.x[row], w, atol=tolerance)
        assert_array_equal(result.x[row, :150] == 0, w[:150] == 0)
        assert_allclose(result.multipliers["floor"][row], pressures[row], atol=tolerance)
        assert_allclose(slopes[row], kinks, rtol=tolerance)


def test_a_lasso_too_wide_for_either_engine():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(20, 2600)), rng.normal(size=20)

    def fit(w, X):
        return jax.nn.softplus(X @ w - y).sum() + 2 * jnp.abs(w).sum()

    result, w = js.solve(fit, x0=jnp.zeros(2600), args=(X,)), cp.Variable(2600)
    twin = cp.Problem(cp.Minimize(cp.sum(cp.logistic(X @ w - y)) + 2 * cp.norm1(w)))
    assert result.success and np.count_nonzero(result.x) <= 20
    assert_allclose(result.value, twin.solve("CLARABEL"), rtol=1e-6)


def separable(w, identity, center):
    """Its minimum is the center, moved toward 0 by arcsinh(1), or 0 if that is nearer."""
    return jnp.sum(jnp.cosh(identity @ w - center)) + jnp.abs(w).sum()


@pytest.mark.parametrize(("reach", "tol"), [(np.inf, None), (np.inf, 1e-3), (4, 1e-2)])
def test_a_start_that_is_right_but_for_an_entry_a_hair_past_its_kink(reach, tol, dtype):
    center = np.linspace(-3, 3, N, dtype=dtype)
    answer = np.sign(center) * np.maximum(np.abs(center) - np.arcsinh(dtype(1)), 0)
    box, options = js.Box(-reach, reach), dict(args=(np.eye(N, dtype=dtype), center), tol=tol)
    assert "steps on a box" in js.explain(separable, box, x0=answer, **options)
    for hair in np.logspace(-6, -36, 31, dtype=dtype):
        result = js.solve(separable, box, x0=np.r_[hair, answer[1:]], **options)
        assert result.success
        assert_allclose(result.x, answer, atol=1e-2 if tol else 1e-5)


def test_the_gap_bounds_the_error_wherever_the_steps_are_cut_short():
    X, y, w, _ = planted(2)
    least, box = cost(w, 0.1, X, y), js.Box(-1, 2)
    starts = np.random.default_rng(0).normal(size=(8, N)) * np.logspace(-8, -1, 8)[:, None] + w

    def solve(start):
        return js.solve(cost, box, x0=start, args=(0.1, X, y), max_steps=4, history=True)

    result = jax.vmap(solve)(starts)
    assert np.all(result.history.value - least <= result.history.gap + 1e-10)
    assert_allclose(result.value, [cost(x, 0.1, X, y) for x in result.x], rtol=1e-12)
    # The Frank-Wolfe gap of the smooth part, with the kinks kept whole, is greatest at a kink or
    # a bound of each entry.
    for x, gap in zip(result.x, result.gap, strict=True):
        gradient, index = np.sinh(X @ x - y) @ X, np.arange(N)

        def model(v, gradient=gradient, index=index):
            hinge = np.maximum(0.5 - 2 * v, 0) * (index >= 150) * (index < 190)
            return gradient * v + 0.1 * (np.abs(v) * (index < 150) + hinge)

        lowest = np.min([model(np.full(N, v)) for v in (-1, 0, 0.25, 2)], axis=0)
        assert_allclose(gap, np.sum(model(x) - lowest), rtol=1e-6, atol=1e-9)
