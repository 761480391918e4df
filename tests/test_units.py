"""`solve` in any units: the same value, a true status and the right derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from benchmarks import rescaled
from tests import resampled


def by_dtype(dtype, single, double):
    return single if dtype is np.float32 else double


@pytest.mark.parametrize("name", ["Box", "Simplex", "CappedSimplex", "L1Ball"])
def test_planted_values_and_derivatives(name, dtype):
    losses = rescaled.SETS[name][2]
    problems, which = rescaled.batch(0, name, losses, 120, 8, dtype)
    solve = rescaled.solver(name, losses, 8, differentiate=True)
    result, derivatives = jax.device_get(solve(problems, which))
    assert_array_equal(result.status, js.Status.SUCCESS)
    assert rescaled.errors(problems, which, losses, result.x).max() <= 1
    # With unit columns the Hessians have condition numbers of up to about 1e5.
    assert rescaled.derivative_errors(problems, derivatives).max() < 1e5 * np.finfo(dtype).eps


def test_planted_values_on_a_polytope(dtype):
    """The entropies and likelihoods among these are not finite at the plain start."""
    losses = rescaled.SETS["Polytope"][2]
    problems, which = rescaled.batch(0, "Polytope", losses, 40, 8, dtype)
    result = jax.device_get(rescaled.solver("Polytope", losses, 8)(problems, which))
    assert_array_equal(result.status, js.Status.SUCCESS)
    assert rescaled.errors(problems, which, losses, result.x).max() <= 1


@pytest.mark.parametrize(
    ("n", "solver", "steps"),
    [(128, js.ShadowCG(), 10), (8, js.ShadowCG(accelerate=False), 300)],
    ids=["large", "published"],
)
def test_first_order_steps_that_fall_short_say_so(n, solver, steps, dtype):
    losses = ["squares", "logistic"]
    problems, which = rescaled.batch(0, "Simplex", losses, 10, n, dtype)
    solve = rescaled.solver("Simplex", losses, n, solver=solver, max_steps=steps)
    result = jax.device_get(solve(problems, which))
    is_wrong = rescaled.errors(problems, which, losses, result.x) > 1
    assert is_wrong.any() and not result.success[is_wrong].any()


def test_a_large_fit_finds_its_diagonal_metric(dtype):
    rng, n = np.random.default_rng(0), 300
    units, signal = 10 ** rng.uniform(-4, 4, n), np.maximum(rng.standard_normal(n), 0)
    basis = np.linalg.qr(rng.standard_normal((2 * n, n + 1)))[0]
    A = basis[:, :n] @ (np.eye(n) + rng.standard_normal((n, n)) / (4 * np.sqrt(n)))
    # The residual is orthogonal to the columns and of norm 1, so the least value is 1.
    A, y = (A / units).astype(dtype), (A @ signal + basis[:, n]).astype(dtype)
    result = js.solve(lambda x: jnp.sum((A @ x - y) ** 2), js.Box(np.zeros(n, dtype), np.inf))
    assert result.success and result.steps < 200
    assert_allclose(result.value, 1, by_dtype(dtype, 1e-3, 1e-8))
    assert_allclose(np.asarray(result.x) / units, signal, atol=by_dtype(dtype, 1e-3, 1e-8))


RIGID_SETS = {
    "Simplex": lambda rng: js.Simplex(9),
    "L1Ball": lambda rng: js.L1Ball(9),
    "Permutahedron": lambda rng: js.Permutahedron(np.arange(9) / 8),
    "ConvexHull": lambda rng: js.ConvexHull(rng.integers(-8, 9, (20, 9)) / 8),
    "Monotone": lambda rng: js.Monotone(9, -1, 1),
    "Birkhoff": lambda rng: js.Birkhoff(3),
}


@pytest.mark.parametrize("name", RIGID_SETS)
def test_columns_in_any_units_on_a_set_that_stays(name, dtype):
    rng, count = np.random.default_rng(0), 40
    with jax.enable_x64(True):
        polytope = RIGID_SETS[name](rng)
        outside = rng.standard_normal((count, *polytope.shape)) / 2
        best = np.asarray(js.project(polytope, outside)).reshape(count, 9, 1)
    A = rng.standard_normal((count, 24, 9)) * 10 ** rng.uniform(-4, 4, (count, 1, 9))
    # The gradient at a projection is made a normal there, so that is the minimizer.
    inverse = np.linalg.pinv(A)
    pull = inverse.mT @ (outside.reshape(best.shape) - best)
    noise = (np.eye(24) - A @ inverse) @ rng.standard_normal((count, 24, 1))
    residual = pull / np.maximum(np.abs(pull).max(axis=1, keepdims=True), 1e-3) + noise
    A, y = A.astype(dtype), (A @ best + residual).astype(dtype)

    def fit(A, y):
        return js.solve(
            lambda x, A, y: jnp.sum((A @ x.ravel() - y[:, 0]) ** 2), polytope, args=(A, y)
        )

    result = jax.device_get(jax.jit(jax.vmap(fit))(A, y))
    # With Euclidean projections alone, float32 cannot prove about 1% of these right answers.
    may_stall = name == "Permutahedron" and dtype is np.float32
    assert set(result.status) <= {js.Status.SUCCESS, js.Status.STALLED}
    assert np.count_nonzero(result.status) <= may_stall
    A, x = A.astype(float), result.x.reshape(best.shape).astype(float)
    reached, least = (np.sum((A @ point - y) ** 2, axis=(1, 2)) for point in (x, best))
    blur = np.finfo(dtype).eps * np.abs(A) @ np.abs(best)
    rounding = 2 * np.sum(blur * np.abs(residual), axis=(1, 2))
    assert np.all(reached - least <= by_dtype(dtype, 1e-3, 1e-8) * least + rounding)


@pytest.mark.parametrize("fits", [resampled.nonnegative_fits, resampled.logistic_fits])
@pytest.mark.parametrize("name", resampled.DATA)
def test_bootstrap_of_raw_data(name, fits, dtype):
    statuses, values, gradients = fits(name, 6, dtype)
    assert_array_equal(statuses, js.Status.SUCCESS)
    assert values.max() < by_dtype(dtype, 1e-3, 1e-8)
    assert gradients.max() < by_dtype(dtype, 1e-2, 1e-4)


def test_extreme_sizes(dtype):
    tiny, times = by_dtype(dtype, 1e-7, 1e-12), jnp.linspace(0, 3, 12, dtype=dtype)

    def decay(p, size, unit):
        return jnp.sum((unit * p[0] * jnp.exp(-p[1] * times) - size * jnp.exp(-2 * times)) ** 2)

    for size, unit in [(tiny, 1), (1, tiny), (1 / tiny, 1), (1, 1 / tiny)]:
        start, args = np.array([3 * size / unit, 1], dtype), (dtype(size), dtype(unit))
        result = js.solve(decay, js.Box(0, np.inf), start, args=args).raise_on_failure()
        assert_allclose(result.x, [size / unit, 2], by_dtype(dtype, 1e-3, 1e-8))


def test_a_huge_cost_hides_no_small_one(dtype):
    costs = np.array([3, by_dtype(dtype, 1e24, 1e190), 2, 2.5], dtype)
    result = js.solve(lambda x: costs @ x, js.Simplex(4)).raise_on_failure()
    assert_array_equal(result.x, [0, 0, 1, 0])


def test_a_gradient_that_cannot_be_differentiated_again():
    """The Hessian then comes from differences."""
    units, target = np.array([1e-3, 1, 1e3]), np.array([0.5, -1, 2])

    @jax.custom_vjp
    def loss(x):
        return jnp.sum(jnp.cosh(x / units - target))

    def backward(x, cotangent):
        def slope(x):
            return np.sinh(np.asarray(x) / units - target) / units

        return (cotangent * jax.pure_callback(slope, jax.ShapeDtypeStruct((3,), x.dtype), x),)

    loss.defvjp(lambda x: (loss(x), x), backward)
    result = js.solve(loss, js.Box(0, 5 * units)).raise_on_failure()
    assert_allclose(result.x / units, [0.5, 0, 2], atol=1e-8)


@pytest.mark.parametrize("n", [3, 7])
def test_entropy_on_doubly_stochastic_matrices_is_sinkhorn(n, dtype):
    costs = np.random.default_rng(0).uniform(0, 12, (n, n)).astype(dtype)
    plan = np.exp(-costs.astype(float))
    for _ in range(20_000):
        plan /= plan.sum(axis=0)
        plan /= plan.sum(axis=1, keepdims=True)
    result = js.solve(lambda x: jnp.sum(x * (costs + jnp.log(x))), js.Birkhoff(n))
    assert_allclose(result.raise_on_failure().x, plan, atol=by_dtype(dtype, 1e-4, 1e-9))


# By symmetry, or by the inequality of the arithmetic and geometric means, these points have the
# largest product of positive entries.
BARRIERS = {
    "CappedSimplex": (lambda: js.CappedSimplex(3, 1.5, [0.25, 1, 1]), [0.25, 0.625, 0.625]),
    "ConvexHull": (lambda: js.ConvexHull([[0, 0], [2, 0], [0, 6]]), [1, 3]),
    "Monotone": (lambda: js.Monotone(3, 0, 2), [2, 2, 2]),
    "Transport": (lambda: js.Transport([0.25, 3.75], [2, 2]), [[0.125] * 2, [1.875] * 2]),
    "L1Ball": (lambda: js.L1Ball(3, 6), [2, 2, 2]),
    "Box": (lambda: js.Box([-1, -3], [1, 2]), [1, 2]),
}


@pytest.mark.parametrize("name", BARRIERS)
def test_the_default_start_is_where_the_objective_is_finite(name, dtype):
    make, answer = BARRIERS[name]
    result = js.solve(lambda x: -jnp.sum(jnp.log(x)), make()).raise_on_failure()
    assert_allclose(result.x, answer, by_dtype(dtype, 1e-4, 1e-9))


def by_bisection(y, metric, lower, upper, total):
    """The nearest point is clip(y − level/metric), at the level that gives the total."""
    low, high = -1e12, 1e12
    for _ in range(200):
        level = (low + high) / 2
        is_low = np.clip(y - level / metric, lower, upper).sum() > total
        low, high = (level, high) if is_low else (low, level)
    return np.clip(y - level / metric, lower, upper)


@pytest.mark.parametrize("name", ["Simplex", "CappedSimplex", "L1Ball"])
def test_layer_in_a_diagonal_metric(name, dtype):
    rng, cap = np.random.default_rng(0), 0.5 if name == "CappedSimplex" else np.inf
    ys, vs = rng.standard_normal((2, 30, 7)).astype(dtype)
    metrics = (10 ** rng.uniform(-4, 4, (30, 7))).astype(dtype)

    def run(y, metric, v):
        def layer(y, metric, total):
            polytope = getattr(js, name)(7, total, *[cap][: cap < np.inf])
            return js.projection_layer(polytope, y, metric=metric)

        x, pullback = jax.vjp(layer, y, metric, dtype(1.25))
        return x, *pullback(v)

    found, atol = jax.device_get(jax.jit(jax.vmap(run))(ys, metrics, vs)), 64 * np.finfo(dtype).eps
    for x, by_y, by_metric, by_total, *row in zip(*found, ys, metrics, vs, strict=True):
        y, metric, v = np.array(row, float)
        signs = np.sign(y) if name == "L1Ball" else np.ones(7)
        sizes = by_bisection(signs * y, metric, 0, cap, 1.25)
        assert_allclose(x, signs * sizes, atol=atol)
        # The free entries share any change in the total, in proportion to 1/metric.
        is_free = (sizes > 0) & (sizes < cap)
        shares = is_free / metric / np.sum(is_free / metric)
        expected = is_free * (v - signs * (shares @ (signs * v)))
        assert_allclose(by_total, shares @ (signs * v), atol=atol)
        assert_allclose(by_y, expected, atol=atol)
        assert_allclose(by_metric * metric, expected * (y - signs * sizes), atol=4 * atol)


def test_shadows_forgive_the_rounding_of_another_solver(dtype):
    """Each point is the minimizer for its gradient, but for ten roundings in one entry."""
    error = 10 * np.finfo(dtype).eps
    for polytope, x, w in [
        (js.L1Ball(3, 3), [2, -error, -1], [-1, 0.25, 1]),
        (js.Simplex(3, 3), [2, error, 1], [1, 2, 1]),
    ]:
        assert_allclose(js.shadow(polytope, np.array(x, dtype), w), 0, atol=error)


def test_entries_whose_scales_have_no_cube_in_float32():
    losses = rescaled.SETS["Box"][2]
    problems, which = rescaled.batch(0, "Box", losses, 8000, 6, np.float32)
    result = rescaled.solver("Box", losses, 6)(problems, which)
    assert np.all(result.success)
    assert rescaled.errors(problems, which, losses, result.x).max() <= 1
