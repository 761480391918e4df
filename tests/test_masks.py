"""Masks and axes: the answer is that for the entries left, from an independent solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from tests.cases.simple import ball, simplex
from tests.reference import Constraints

SETS = {
    "Simplex": (lambda n, size: js.Simplex(n, size), simplex),
    "CappedSimplex": (
        lambda n, size: js.CappedSimplex(n, size, 0.625),
        lambda n, size: Constraints.of(n, E=np.ones(n), f=[size], lower=0, upper=0.625),
    ),
    "L1Ball": (lambda n, size: js.L1Ball(n, size), ball),
}
rng = np.random.default_rng(0)
Y, WEIGHTS = np.round(64 * rng.standard_normal((2, 8, 6))) / 64
KEPT = rng.permuted(np.arange(6) < np.array([2, 3, 3, 4, 4, 5, 5, 6])[:, None], axis=1)
ROOT = rng.standard_normal((6, 6))
METRICS = {"plain": None, "diagonal": rng.uniform(0.2, 5, 6), "full": ROOT @ ROOT.T + np.eye(6)}


def expected(name, metric=None, gradient="exact", size=1.125):
    """The projections, and the gradients of ⟨WEIGHTS, x⟩ in y."""
    metric = np.ones(6) if metric is None else metric
    metric = np.diag(metric) if metric.ndim == 1 else metric
    points, slopes = np.zeros((2, *Y.shape))
    for y, v, kept, point, slope in zip(Y, WEIGHTS, KEPT, points, slopes, strict=True):
        region, M = SETS[name][1](kept.sum(), size), metric[np.ix_(kept, kept)]
        point[kept] = region.minimize(M, -M @ y[kept])
        active, none = region.active(point[kept]), np.zeros((0, kept.sum()))
        G, E = (active, region.E) if gradient == "shadow" else (none, np.r_[active, region.E])
        cone = Constraints(G, np.zeros(len(G)), E, np.zeros(len(E)))
        if not len(E) or np.linalg.matrix_rank(E) < kept.sum():
            slope[kept] = -M @ cone.minimize(M, v[kept])
    return points, slopes


def differentiate(layer, y, size=1.125):
    """The result, and the gradients in y and in the set's size."""

    @jax.jit
    def run(y, size):
        x, pullback = jax.vjp(layer, y, size)
        return x, *pullback(jnp.asarray(WEIGHTS, x.dtype))

    return [np.asarray(part, float) for part in run(y, size)]


@pytest.mark.parametrize("name", ["Simplex", "CappedSimplex"])
@pytest.mark.parametrize("stored", [jnp.bfloat16, jnp.float32, jnp.float64])
def test_additive_masks(name, stored):
    least = float(jnp.finfo(stored).min)
    fills = np.array([-np.inf, least, -1e9])
    masks = np.array([*np.broadcast_to(fills[:, None], (3, 6)), np.tile(fills, 2)])
    y = jnp.asarray(np.where(KEPT, Y, masks[:, None]), stored)

    def layer(y, size):
        return js.projection_layer(SETS[name][0](6, size), y)

    @jax.jit
    @jax.vmap
    def run(y):
        x, pullback = jax.vjp(layer, y, 1.125)
        return x, *pullback(jnp.asarray(WEIGHTS, stored))

    points, slopes = expected(name)
    by_size = np.sum(WEIGHTS * (expected(name, size=1.125 + 1e-6)[0] - points)) / 1e-6
    tolerance = 8 * float(jnp.finfo(stored).eps) + 1e-9
    for x, by_y, found in zip(*(np.asarray(part, float) for part in run(y)), strict=True):
        assert_allclose(x, points, atol=tolerance)
        assert_allclose(by_y, slopes, atol=tolerance)
        assert_allclose(found, by_size, atol=1e-5)
        assert not x[~KEPT].any() and not by_y[~KEPT].any()


def test_the_least_number_is_a_number(dtype):
    """Masked entries share what the others cannot hold, and beside -inf they take all of it."""
    low = np.finfo(dtype).min
    y = jnp.array([[1, low, low, low], [low] * 4, [1, low, -np.inf, low], [-low, 0, low, low]])
    right = [[1, 1 / 3, 1 / 3, 1 / 3], [0.5] * 4, [1, 0.5, 0, 0.5], [1, 1, 0, 0]]
    x, pullback = jax.vjp(lambda y: js.project(js.CappedSimplex(4, 2), y), y)
    assert_allclose(x, right, atol=1e-6)
    assert np.isfinite(pullback(x)[0]).all()
    assert_allclose(js.project(js.Simplex(4), y[1]), 0.25)


@pytest.mark.parametrize(
    ("name", "metric", "gradient"),
    [
        *((name, "plain", gradient) for name in SETS for gradient in ("exact", "shadow")),
        ("Simplex", "diagonal", "shadow"),
        ("CappedSimplex", "diagonal", "exact"),
        ("L1Ball", "diagonal", "exact"),
        ("Simplex", "full", "exact"),
    ],
)
def test_where_ignores_whatever_is_left_out(name, metric, gradient):
    def layer(y, size):
        options = dict(where=KEPT, metric=METRICS[metric], gradient=gradient)
        return js.projection_layer(SETS[name][0](6, size), y, **options)

    x, by_y, by_size = differentiate(layer, np.where(KEPT, Y, [np.nan, np.inf, 50] * 2))
    points, slopes = expected(name, METRICS[metric], gradient)
    assert_allclose(x, points, atol=1e-7)
    assert_allclose(by_y, slopes, atol=1e-6)
    assert np.isfinite(by_size) and not x[~KEPT].any() and not by_y[~KEPT].any()


def test_rows_with_too_few_entries():
    top_two, kept = js.CappedSimplex(3, 2), np.arange(3) < np.arange(4)[:, None]
    x, status = js.project(top_two, [3, 2, 1], True, where=kept)
    assert_array_equal(x, [[0, 0, 0], [np.nan] * 3, [1, 1, 0], [1, 1, 0]])
    assert [js.Status(s).name for s in status.tolist()[:2]] == ["SUCCESS", "INFEASIBLE"]
    for polytope in top_two, js.Simplex(3):
        x, status = js.project(polytope, [[-np.inf] * 3, [0, 0, np.inf]], True)
        assert np.isnan(x).all() and status.tolist() == [js.Status.NONFINITE] * 2

    def total(radius):
        return js.project(js.Simplex(3, radius), np.full(3, np.nan), where=kept[0]).sum()

    assert jax.value_and_grad(total)(1.0) == (0, 0)


def test_masks_reach_the_parts_of_a_set_that_take_them():
    sets = js.Product({"mix": js.Stack(js.Simplex(2), 2), "gate": js.Box(0, 1)})
    mix = np.array([[-np.inf, 0], [0, 0]])
    x = js.project(sets, {"mix": np.array([mix, mix]), "gate": np.array([0.5, -np.inf])})
    assert_array_equal(x["mix"], [[[0, 1], [0.5, 0.5]], np.full((2, 2), np.nan)])


@pytest.mark.parametrize("axis", [0, -2, (0, 2), None])
def test_axes_are_those_of_softmax(axis):
    """Equal scores make both uniform over what is left."""
    y, where = np.zeros((2, 3, 4)), np.random.default_rng(1).random((3, 4)) < 0.6
    polytope = js.Simplex(int(np.sum(y + 1, axis).max()))
    with jax.numpy_rank_promotion("allow"):
        right = jax.nn.softmax(y, axis, where=np.broadcast_to(where, y.shape))
    x, status = js.project(polytope, y, True, axis=axis, where=where)
    assert_allclose(x, right)
    assert status.shape == np.sum(y, axis).shape and not status.any()


@pytest.mark.lenient
def test_modules_pass_them_on():
    polytope, options = js.Simplex(6, 1.125), dict(axis=0, where=KEPT.T)
    right = expected("Simplex")[0].T
    assert_allclose(js.linen.Projection(polytope).apply({}, Y.T, **options), right, atol=1e-9)
    layer = nnx.jit(lambda layer, y: layer(y, **options))
    assert_allclose(layer(js.nnx.Projection(polytope), Y.T), right, atol=1e-9)


@pytest.mark.parametrize(
    ("polytope", "options", "error", "message"),
    [
        (js.Box(0, 1), dict(where=True), ValueError, "where is for Simplex.*Box"),
        (js.Simplex(2), dict(where=[0.0, -np.inf]), TypeError, "boolean"),
        (js.Simplex(2), dict(where=[True] * 3), ValueError, r"\(3,\).*\(2, 2\)"),
        (js.Birkhoff(2), dict(axis=0), ValueError, "sets of vectors"),
        (js.Simplex(2), dict(axis=2), ValueError, r"axis is 2.*\(2, 2\)"),
        (js.Simplex(2), dict(axis=0.5), TypeError, "Python integer"),
    ],
)
def test_mistakes_are_named(polytope, options, error, message):
    with pytest.raises(error, match=message):
        js.project(polytope, np.zeros((2, 2)), **options)
