"""`projection_layer`: values and gradients, in a metric too, against an independent solver."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from jaxshadow import _layer
from jaxshadow._geometry.metric_shadow import metric_shadow
from tests.cases import simple
from tests.cases.case import flat
from tests.reference import Constraints

GRADIENTS = ["exact", "shadow"]


def tolerance(dtype):
    return 1e-9 if dtype is np.float64 else 2e-4


def random_metric(rng, n, condition):
    axes = np.linalg.qr(rng.standard_normal((n, n)))[0]
    return axes * np.geomspace(1, condition, n) @ axes.T


def nearest(constraints, metric, y):
    return constraints.minimize(metric, -metric @ y)


def exact_gradient(constraints, metric, x, v):
    values, vectors = np.linalg.eigh(constraints.face_projector(x))
    basis = vectors[:, values > 0.5]
    return metric @ basis @ np.linalg.solve(basis.T @ metric @ basis, basis.T @ v)


def surrogate_gradient(constraints, metric, x, v):
    active = constraints.active(x)
    cone = Constraints(active, np.zeros(len(active)), constraints.E, 0 * constraints.f)
    return -metric @ cone.minimize(metric, v)


def simplex(n, radius=1.0):
    return Constraints.of(n, E=np.ones(n), f=[radius], lower=0)


def points(rng, rows, n, dtype=np.float64):
    """From near the origin to far enough to land on vertices."""
    return (np.geomspace(0.05, 8, rows)[:, None] * rng.standard_normal((rows, n))).astype(dtype)


@pytest.mark.parametrize("case", simple.CASES, ids=repr)
def test_the_surrogate_is_minus_the_shadow(case):
    constraints, rng = case.constraints, np.random.default_rng(0)
    ys, vs = points(rng, 24, constraints.n), rng.standard_normal((24, constraints.n))

    @jax.jit
    @jax.vmap
    def run(y, v):
        def layer(y):
            return flat(js.projection_layer(case.polytope(float), case.point(y), gradient="shadow"))

        x, pullback = jax.vjp(layer, y)
        return x, pullback(v)[0]

    for x, gradient, y, v in zip(*map(np.asarray, run(ys, vs)), ys, vs, strict=True):
        assert_allclose(x, constraints.project(y), atol=1e-9)
        assert_allclose(gradient, -constraints.shadow(x, v), atol=1e-9)


@jax.jit(static_argnames="gradient")
def in_metric(y, metric, radius, v, gradient):
    """For rows with their own metric and radius: x, the status, and the three gradients."""

    def on_row(y, metric, radius, v):
        def layer(y, metric, radius):
            options = dict(metric=metric, gradient=gradient, return_status=True)
            return js.projection_layer(js.Simplex(6, radius), y, **options)

        x, pullback, status = jax.vjp(layer, y, metric, radius, has_aux=True)
        return x, status, *pullback(v)

    return jax.vmap(on_row)(y, metric, radius, v)


def metric_rows(dtype, condition=100):
    rng = np.random.default_rng(1)
    scales = np.geomspace(1e-6, 1e6, 32)[rng.permutation(32)]
    metrics = [scale * random_metric(rng, 6, condition) for scale in scales]
    rows = points(rng, 32, 6), metrics, rng.uniform(1, 2, 32), rng.standard_normal((32, 6))
    return [np.array(row, dtype) for row in rows]


# Each pair compiles a solve. The surrogate's program holds all but one step of the exact one.
IN_A_METRIC = pytest.mark.parametrize(
    ("gradient", "dtype"), [("exact", np.float64), ("shadow", np.float32), ("shadow", np.float64)]
)


@IN_A_METRIC
def test_gradients_in_a_metric(gradient, dtype):
    expected = exact_gradient if gradient == "exact" else surrogate_gradient
    rows, atol = metric_rows(dtype), tolerance(dtype)
    found = [np.asarray(a) for a in in_metric(*rows, gradient)]
    assert found[0].dtype == dtype and not found[1].any()
    shift = np.random.default_rng(2).standard_normal((6, 6))
    for x, _, by_y, by_metric, by_radius, *row in zip(*found, *rows, strict=True):
        y, metric, radius, v = (np.asarray(a, float) for a in row)
        size = np.abs(metric).max()
        metric = (metric + metric.T) / (2 * size)
        best = nearest(simplex(6, radius), metric, y)
        assert_allclose(x, best, atol=atol)
        assert_allclose(by_y, expected(simplex(6, radius), metric, best, v), atol=atol, rtol=atol)

        steps = [1e-7, -1e-7]
        by_set = [nearest(simplex(6, radius + step), metric, y) for step in steps]
        moved = [nearest(simplex(6, radius), metric + h * (shift + shift.T) / 2, y) for h in steps]
        slopes = [v @ (ahead - behind) / 2e-7 for ahead, behind in (by_set, moved)]
        close = max(10 * atol, 1e-5)
        assert_allclose([by_radius, size * np.sum(by_metric * shift)], slopes, close, close)


@IN_A_METRIC
def test_rows_that_fail_in_a_metric(gradient, dtype):
    healthy = metric_rows(dtype)
    y, metric, radius, v = (row.copy() for row in healthy)
    y[0, 1], y[1, 2], radius[2], radius[3] = np.nan, np.inf, -1, np.nan
    metric[4, 0, 1], metric[5], metric[6] = np.nan, np.diag([1, 1, -1, 1, 1, 1]), 1
    v[0], v[2], v[5] = np.nan, np.inf, np.nan
    x, status, *gradients = in_metric(y, metric, radius, v, gradient)
    assert status[2] == int(js.Status.INFEASIBLE)
    assert_array_equal(np.delete(status[:7], 2), js.Status.NONFINITE)
    assert np.isnan(x[:7]).all() and not any(np.any(rows[:7]) for rows in gradients)
    for rows, before in zip((x, status, *gradients), in_metric(*healthy, gradient), strict=True):
        assert_array_equal(rows[7:], before[7:])


def test_a_row_that_does_not_converge_is_nan_and_adds_nothing(monkeypatch):
    monkeypatch.setattr(_layer, "_MAX_STEPS", 0)
    metric = random_metric(np.random.default_rng(3), 7, 1e3)
    ys = np.array([np.linspace(-0.1, 0.3, 7), np.full(7, 1 / 7)])

    def total(ys, metric):
        x, status = js.projection_layer(js.Simplex(7), ys, metric=metric, return_status=True)
        return jnp.sum(x[:, 0]), (x, status)

    (by_y, by_metric), (x, status) = jax.jit(jax.grad(total, (0, 1), has_aux=True))(ys, metric)
    assert status.tolist() == [js.Status.MAX_STEPS, js.Status.SUCCESS]
    assert np.isnan(x[0]).all() and not np.any(by_y[0])
    assert_allclose(by_y[1], exact_gradient(simplex(7), metric, ys[1], np.eye(7)[0]), atol=1e-9)
    assert_allclose(by_metric, 0, atol=1e-9)


def test_the_shadow_in_a_badly_conditioned_metric():
    """Full Newton steps do not end on these, so this is what tests the line search."""
    rng, n = np.random.default_rng(4), 30
    metrics = np.array([random_metric(rng, n, 1e6) for _ in range(32)])
    ws = rng.standard_normal((32, n))
    orthant, corner = js.Box(np.zeros(n), np.inf).prepare(), jnp.zeros(n)

    @jax.jit
    @jax.vmap
    def run(metric, w):
        return metric_shadow(orthant, corner, w, lambda v: metric @ v, jnp.zeros(()))

    directions, _, statuses = run(metrics, ws)
    assert not np.any(statuses)
    for direction, metric, w in zip(directions, metrics, ws, strict=True):
        expected = Constraints.of(n, lower=0).minimize(metric, w)
        assert_allclose(direction, expected, atol=1e-8 * np.abs(expected).max())


def test_a_diagonal_metric_is_shaped_like_a_point():
    """Over {a ≥ 0, a₁ + a₂ = 1}, the weights (1, 3) share a surplus as 3 to 1."""
    sets = js.Product({"a": js.Simplex(2), "b": None})
    y, metric = {"a": [[1.0, 1.0], [5.0, 0.0]], "b": [2.0, 3.0]}, {"a": [1, 3], "b": 9}
    x = js.projection_layer(sets, y, metric=metric)
    assert_allclose(x["a"], [[0.25, 0.75], [1, 0]], atol=1e-12)
    assert_allclose(x["b"], [2, 3], atol=1e-12)


def test_scalar_bounds_take_their_size_from_the_metric():
    x, status = js.projection_layer(
        js.Box(0, 1), np.float16([[2, 0]]), metric=[[2, 1], [1, 2]], return_status=True
    )
    assert x.dtype == np.float16 and status.shape == (1,)
    assert_array_equal(x, [[1, 0.5]])


def test_a_failed_row_adds_nothing_to_shared_gradients():
    """Row 0 has an empty set and row 1 a NaN. The matrix and the bound are shared."""
    rng = np.random.default_rng(5)
    A, ys, vs = rng.standard_normal((3, 4)), points(rng, 8, 4), rng.standard_normal((8, 4))
    A[2], limits = -A[0], rng.uniform(0.1, 1, (8, 3))

    @jax.jit
    def run(ys, limits, vs):
        def layer(A, upper, ys, limits):
            def on_row(y, limit):
                polytope = js.Polytope(A_ub=A, b_ub=limit, upper=upper)
                return js.projection_layer(polytope, y)

            return jax.vmap(on_row)(ys, limits)

        x, pullback = jax.vjp(layer, A, 0.5, ys, limits)
        return x, *pullback(vs)

    with jax.debug_nans():
        before = run(ys, limits, np.where(np.arange(8)[:, None] < 2, 0, vs))
    limits[0], ys[1, 0], vs[0], vs[1] = -1, np.nan, np.nan, np.inf
    x, *gradients = run(ys, limits, vs)
    assert np.isnan(x[:2]).all() and all(np.any(leaf) for leaf in gradients)
    assert_allclose(x[2:], before[0][2:], atol=1e-14)
    chex.assert_trees_all_close(gradients, list(before[1:]), atol=1e-13)


@pytest.mark.parametrize("gradient", GRADIENTS)
def test_batch_axes_and_transformations_agree(gradient):
    rng = np.random.default_rng(6)
    ys, weights = points(rng, 6, 5).reshape(2, 3, 5), rng.standard_normal(5)

    def loss(radius, y):
        x = js.projection_layer(js.L1Ball(5, radius), y, gradient=gradient)
        return jnp.sum(jnp.sin(x @ weights))

    def scanned(radius, ys):
        return jax.lax.scan(lambda total, y: (total + loss(radius, y), None), 0.0, ys)[0]

    with jax.debug_nans():
        by_radius, by_y = jax.grad(loss, (0, 1))(1.5, ys)
    rows = jax.vmap(jax.grad(loss, (0, 1)), (None, 0))(1.5, ys.reshape(6, 5))
    assert_allclose(rows[0].sum(), by_radius, atol=1e-13)
    assert_allclose(rows[1].reshape(ys.shape), by_y, atol=1e-13)
    for other in scanned, jax.checkpoint(loss):
        chex.assert_trees_all_close(jax.grad(other, (0, 1))(1.5, ys), (by_radius, by_y), atol=1e-13)


def test_the_layer_is_reverse_mode_and_has_second_derivatives():
    def loss(y):
        return jnp.sum(js.projection_layer(js.Simplex(3), y) ** 2) / 2

    y, projector = jnp.array([0.5, 0.75, -3.0]), [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]]
    assert_allclose(jax.jit(jax.hessian(loss))(y), projector, atol=1e-15)
    with pytest.raises(TypeError, match="custom_vjp"):
        jax.jvp(loss, (y,), (y,))


def test_a_nan_cotangent_of_a_healthy_row_is_not_hidden():
    _, pullback = jax.vjp(
        lambda y: js.projection_layer(js.Simplex(2), y, gradient="shadow"), jnp.array([0.5, 0.5])
    )
    assert np.isnan(pullback(jnp.array([np.nan, 0.0]))[0]).all()


def test_shared_matrices_get_no_cotangent_for_each_row():
    batch, rows, n = 13, 7, 11
    A, metric = np.random.default_rng(7).standard_normal((rows, n)), np.eye(n)

    def layers(A, metric, ys, totals):
        def on_row(y, total):
            first = js.projection_layer(js.Polytope(A_eq=A, b_eq=total), y)
            return js.projection_layer(js.Simplex(n), first, metric=metric)

        return jax.vmap(on_row)(ys, totals)

    def forward(A, metric, ys, totals):
        return jax.vjp(lambda *rows: layers(A, metric, *rows), ys, totals)

    x, pullback = jax.eval_shape(forward, A, metric, jnp.ones((batch, n)), jnp.ones((batch, rows)))
    program = str(jax.make_jaxpr(lambda pullback, v: pullback(v))(pullback, x))
    assert f"f64[{batch},{n}]" in program
    assert f"[{batch},{rows},{n}]" not in program and f"[{batch},{n},{n}]" not in program


def test_new_numbers_do_not_compile_again():
    js.projection_layer(js.Simplex(3, 1.0), jnp.ones((2, 3)))
    compiled = _layer._layer._cache_size()
    js.projection_layer(js.Simplex(3, 2.0), jnp.zeros((2, 3)))
    assert _layer._layer._cache_size() == compiled


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (dict(gradient="straight"), ValueError, "'exact' or 'shadow'"),
        (dict(metric=np.ones(4)), ValueError, r"metric has shape \(4,\).*\(3,\).*\(3, 3\)"),
        (dict(metric=np.ones((5, 3))), ValueError, "jax.vmap"),
        (dict(metric="identity"), TypeError, "metric must be an array"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        js.projection_layer(js.Simplex(3), np.ones((5, 3)), **options)
