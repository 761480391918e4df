"""Objectives and sets that are awkward for a solver. Every answer here is derived by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from jaxshadow import Status

inf = np.inf


def accuracy(dtype):
    return 1e-6 if dtype is np.float64 else 1e-3


# One compiled solve serves all of these, each of which takes x and four numbers.
OBJECTIVES = {
    "distance": lambda x, p: jnp.sum(jnp.arange(1.0, 5.0, dtype=x.dtype) * (x - p) ** 2),
    "weighted": lambda x, p: jnp.sum(p * (x - 0.25) ** 2),
    "linear": lambda x, p: x @ p,
    "entropy": lambda x, p: jnp.sum(x * jnp.log(x)) - x @ p,
    "likelihood": lambda x, p: -p @ jnp.log(x),
    "bernoulli": lambda x, p: -p @ jnp.log(x) - (1 - p) @ jnp.log1p(-x),
    "concave": lambda x, p: -jnp.sum((x - p) ** 2),
    "wavy": lambda x, p: jnp.sum(jnp.cos(9 * x + p)),
    "quartic": lambda x, p: jnp.sum((x - p) ** 4),
    "cosh": lambda x, p: jnp.sum(jnp.cosh(x - p) - 1),
    "kinked": lambda x, p: jnp.sum(jnp.abs(x - p)),
    "held": lambda x, p: p[0] * x[0] + jnp.sum((x[1:] - p[1:]) ** 2),
    "rosenbrock": lambda x, p: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
}


def objective(x, which, p, factor, constant):
    return factor * lax.switch(which, list(OBJECTIVES.values()), x, p) + constant


@pytest.fixture(params=[js.ShadowCG(), js.ShadowCG(accelerate=False)], ids=["default", "published"])
def run(request, dtype):
    def run(name, polytope, p, x0=None, factor=1, constant=0):
        numbers = (jnp.asarray(value, dtype) for value in (p, factor, constant))
        if isinstance(polytope, tuple):
            polytope = js.Box(*(jnp.full(4, bound, dtype) for bound in polytope))
        x0 = polytope.center(dtype) if x0 is None else jnp.full(4, jnp.asarray(x0, dtype))
        args = (list(OBJECTIVES).index(name), *numbers)
        return js.solve(objective, polytope, x0, args=args, solver=request.param)

    run.is_default = request.param.accelerate
    return run


def assert_solved(result, x, dtype):
    assert result.success, result
    assert result.x.dtype == dtype
    assert_allclose(result.x, x, atol=accuracy(dtype) * max(np.abs(x).max(), 1), rtol=0)


SIMPLEX = js.Simplex(4)


@pytest.mark.parametrize("factor, constant", [(1, 0), (1e6, 0), (1e-6, 0), (1, 1e9), (1e-6, -1e9)])
def test_default_tolerance_ignores_scale(run, dtype, factor, constant):
    # With multiplier 1.2, the entries are max(p − 0.6 / weight, 0).
    result = run("distance", SIMPLEX, [1.1, 0.6, 0.4, 0.0], factor=factor, constant=constant)
    assert_solved(result, [0.5, 0.3, 0.2, 0], dtype)
    assert result.x[3] == 0


def test_optimum_with_zero_gradient_and_value(run, dtype):
    assert_solved(run("distance", SIMPLEX, [0.1, 0.2, 0.3, 0.4]), [0.1, 0.2, 0.3, 0.4], dtype)
    for name in ("distance", "cosh", "quartic"):
        assert_solved(run(name, (-inf, inf), [0] * 4, x0=[1, -2, 3, 0.5]), np.zeros(4), dtype)
    assert_solved(run("cosh", (-inf, inf), [1, 2, 3, 4], x0=40), [1, 2, 3, 4], dtype)


def test_linear_and_constant(run, dtype):
    assert_array_equal(run("linear", SIMPLEX, [3, 1, 2, 1.001]).raise_on_failure().x, [0, 1, 0, 0])
    assert_array_equal(
        run("linear", (-1, 2), [1e3, -1, 1e-3, -5]).raise_on_failure().x, [-1, 2, -1, 2]
    )
    tied = run("linear", SIMPLEX, [1, 0, 0, 1])
    assert tied.success and tied.value == 0
    constant = run("linear", SIMPLEX, [0] * 4, x0=[0.125, 0.375, 0.5, 0])
    assert constant.success and constant.steps == 0 and constant.gap == 0


def test_gradient_infinite_on_the_boundary(run, dtype):
    logits = np.array([2.0, 0.0, -1.0, -4.0])
    assert_solved(run("entropy", SIMPLEX, logits), scipy.special.softmax(logits), dtype)
    assert_solved(run("likelihood", SIMPLEX, [90, 6, 3, 1]), [0.9, 0.06, 0.03, 0.01], dtype)
    assert_solved(run("entropy", (0, inf), [0, 1, -2, 2]), np.exp([-1.0, 0, -3, 1]), dtype)
    for start in (None, 1e-7, 1 - 1e-7):
        odds = [0.5, 0.99, 0.02, 0.7]
        assert_solved(run("bernoulli", (0, 1), odds, x0=start), odds, dtype)


def test_not_finite_at_the_start(run):
    on_boundary = run("likelihood", SIMPLEX, [1] * 4, x0=[1, 0, 0, 0])
    assert on_boundary.status == int(Status.NONFINITE)
    assert_array_equal(on_boundary.x, [1, 0, 0, 0])
    assert np.isnan(on_boundary.gap) and np.isnan(on_boundary.residual)
    assert int(run("distance", SIMPLEX, [np.nan, 0, 0, 0]).status) == Status.NONFINITE
    bad_start = run("distance", SIMPLEX, [0] * 4, x0=np.nan)
    assert int(bad_start.status) == Status.NONFINITE and SIMPLEX.contains(bad_start.x)


def test_infinite_bounds(run, dtype):
    result = run("distance", (0, inf), [-1, 2, 3e4, -4])
    assert_solved(result, [0, 2, 3e4, 0], dtype)
    assert_solved(run("linear", (0, inf), [1, 2, 0, 3], x0=[5, 5, 0, 1]), np.zeros(4), dtype)
    for name, p in [
        ("linear", [1, -1e-3, 0, 2]),
        ("concave", [0] * 4),
        ("held", [-1, 1, 2, 3]),
        ("likelihood", [1] * 4),
    ]:
        result = run(name, (0, inf), p)
        if run.is_default:
            assert int(result.status) == Status.UNBOUNDED, (name, result)
        assert not result.success and np.all(result.x >= 0) and np.all(np.isfinite(result.x))


def test_start_outside(run, dtype):
    result = run("distance", SIMPLEX, [1.1, 0.6, 0.4, 0.0], x0=[-5, 1e6, 3, 0])
    assert_solved(result, [0.5, 0.3, 0.2, 0], dtype)


def test_nonconvex_reaches_a_stationary_point(run, dtype):
    assert_array_equal(
        run("concave", (0, 1), [0.2, 0.7, 0.4, 0.9]).raise_on_failure().x, [1, 0, 1, 0]
    )
    phases = np.array([0.3, 1.0, 2.0, 4.0])
    wavy = run("wavy", (-inf, inf), phases, x0=0).raise_on_failure()
    assert_allclose(np.cos(9 * np.asarray(wavy.x) + phases), -1, atol=accuracy(dtype))
    if run.is_default:
        assert_solved(run("rosenbrock", (0, 2), [0] * 4, x0=[0.2, 1.9, 0, 0.5]), np.ones(4), dtype)


def test_no_success_that_is_wrong(run, dtype):
    """Each of these tempts a relative test to stop early. It may fail, but not do that."""
    for name, polytope, p, x0, answer in [
        ("held", (0, 1), [1e9, 0.5, 0.25, 2], 0, [0, 0.5, 0.25, 1]),
        ("held", (0, 1), [1e9, 0.5, 0.25, 2], 1, [0, 0.5, 0.25, 1]),
        ("distance", (-1e15, 1e15), [1, 2, 3, 4], 1e9, [1, 2, 3, 4]),
        ("kinked", (-1, 1), [0.3, -0.2, 0.1, 0.7], 0, [0.3, -0.2, 0.1, 0.7]),
    ]:
        result = run(name, polytope, p, x0=x0)
        if result.success or (run.is_default and name != "kinked"):
            assert_solved(result, answer, dtype)


def test_flat_direction_beside_a_stiff_one(run, dtype):
    result = run("weighted", (-inf, inf), [1e4, 1, 1e2, 10], x0=3)
    if run.is_default:
        assert_solved(result, [0.25] * 4, dtype)
    elif result.success:
        # Steps of 1/L do not reveal the flat direction, which leaves the certificate's κη‖x‖.
        assert_allclose(result.x, 0.25, atol=1e4 * np.finfo(dtype).eps ** 0.8 * 0.25)


def test_degenerate_sets(dtype):
    def distance(x):
        return jnp.sum((x - 3) ** 2)

    radii = jnp.asarray([0, 1e-12, 2, -1], dtype)
    for make in (
        lambda r: js.Simplex(1, r),
        lambda r: js.L1Ball(1, r),
        lambda r: js.CappedSimplex(1, r, 5),
    ):
        result = jax.vmap(lambda radius, make=make: js.solve(distance, make(radius)))(radii)
        assert_array_equal(result.status, [0, 0, 0, Status.INFEASIBLE])
        assert_allclose(result.x[:, 0], [0, 1e-12, 2, np.nan], rtol=1e-6)


def test_evaluated_only_inside_the_bounds(dtype):
    seen = []

    def spy(x):
        jax.debug.callback(lambda x: seen.append(np.asarray(x)), x)
        return jnp.sum(
            (x - jnp.linspace(-0.3, 0.9, 9, dtype=dtype)) ** 2 * jnp.arange(1, 10, dtype=dtype) ** 2
        )

    caps = jnp.full(9, 0.3, dtype)
    js.solve(
        spy, js.CappedSimplex(9, 1.7, caps), jnp.linspace(-1, 1, 9, dtype=dtype)
    ).raise_on_failure()
    jax.effects_barrier()
    assert len(seen) > 3 and np.min(seen) >= 0 and np.max(seen) <= caps[0]


@pytest.mark.parametrize("tol", [None, 1e-4])
def test_singular_quadratics_on_unbounded_sets(dtype, tol):
    """With a null direction, there is a minimum exactly if c has no part along it."""
    rng = np.random.default_rng(0)
    factors = rng.integers(-3, 4, (1000, 3, 6)).astype(float)
    Q = np.einsum("bki,bkj->bij", factors, factors)
    planted = rng.integers(-2, 3, (1000, 6))
    c = -np.einsum("bij,bj->bi", Q, planted)
    free = js.Box(jnp.full(6, -inf, dtype), inf)
    run = jax.jit(jax.vmap(lambda Q, c: js.solve(js.Quadratic(Q, c), free, tol=tol)))

    bounded = run(Q.astype(dtype), c.astype(dtype))
    assert np.all(bounded.success), bounded
    assert_allclose(bounded.value, np.einsum("bi,bi->b", c, planted) / 2, rtol=1e-5)
    unbounded = run(Q.astype(dtype), (c + rng.standard_normal(c.shape)).astype(dtype))
    assert_array_equal(unbounded.status, Status.UNBOUNDED)
