"""JAX's and Flax's tools for debugging, compiling and serving."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen
from jax.experimental import checkify
from numpy.testing import assert_allclose

import jaxshadow as js
from tests.cases import CASES
from tests.cases.case import flat

Y, X = np.array([1.0, 0.5, -1.0]), np.array([0.75, 0.25, 0])
MIX = js.Simplex(3)


def distance(x, y):
    return jnp.sum((x - y) ** 2)


@pytest.mark.parametrize("is_compiled", [False, True])
def test_debugging_finds_no_nan_where_there_is_none(is_compiled):
    rows = js.Polytope(A_eq=np.ones((1, 3)), b_eq=1, lower=0)
    ways = [
        lambda y: js.project(rows, y),
        lambda y: js.projection_layer(js.CappedSimplex(3, 1), y, where=X > 0),
        lambda y: js.projection_layer(MIX, y, gradient="shadow", where=X > 0),
        lambda y: js.solve(distance, MIX, args=(y,)).x,
    ]
    with jax.disable_jit(not is_compiled), jax.debug_nans():
        for way in ways:
            x, pullback = jax.vjp(way, jnp.asarray(Y))
            assert_allclose(x, X, atol=1e-9)
            assert_allclose(pullback(jnp.array([1.0, 0, 0]))[0], [0.5, -0.5, 0], atol=1e-9)
        assert MIX.contains(MIX.lmo(Y))


def test_checkify_takes_a_batch():
    checks = checkify.user_checks | checkify.index_checks
    error, x = checkify.checkify(lambda y: js.projection_layer(MIX, y), checks)(np.stack([Y, X]))
    assert error.get() is None
    assert_allclose(x, [X, X])


@pytest.mark.lenient
def test_linen_jit_tells_sets_and_metrics_apart():
    class Head(linen.Module):
        polytope: js.AbstractPolytope

        @linen.compact
        def __call__(self, y):
            return js.linen.Projection(self.polytope, trainable=True)(y)

    Jitted = linen.jit(js.linen.Projection)
    assert_allclose(Jitted(MIX).apply({}, Y), X)
    assert_allclose(Jitted(js.Simplex(3, 0.5)).apply({}, Y), [0.5, 0, 0])
    for metric in [1.0, 3.0, 1.0], jnp.array([3.0, 1.0, 1.0]):
        shift = 0.5 / np.array(metric[:2]) / np.sum(1 / np.array(metric[:2]))
        assert_allclose(Jitted(MIX, metric=metric).apply({}, Y)[:2], Y[:2] - shift)
    assert_allclose(linen.jit(Head)(MIX).init_with_output(jax.random.key(0), Y)[0], X)
    layer = Jitted(js.Product({"a": [MIX]}), metric={"a": [np.array([1.0, 3.0, 1.0])]})
    assert_allclose(layer.apply({}, {"a": [Y]})["a"][0], [0.625, 0.375, 0])


def reloaded(function, *args):
    return jax.export.deserialize(jax.export.export(jax.jit(function))(*args).serialize()).call


@pytest.mark.parametrize("case", [c for c in CASES if "Constraints" not in c.name], ids=repr)
def test_a_stored_layer_takes_its_set_and_any_batch(case):
    polytope, region = case.polytope(np.float64), case.constraints

    def layer(polytope, rows):
        return jax.vmap(flat)(js.projection_layer(polytope, jax.vmap(case.point)(rows)))

    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"b, {region.n}"), float)
    rows = np.random.default_rng(0).standard_normal((11, region.n))
    found = reloaded(layer, polytope, batch)(polytope, rows)
    assert_allclose(found, [region.project(row) for row in rows], atol=1e-8)


def test_a_stored_solve_returns_results():
    def solve(polytope, rows):
        options = dict(history=True, max_steps=9)
        return jax.vmap(lambda y: js.solve(distance, polytope, args=(y,), **options))(rows)

    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3"), float)
    result = reloaded(solve, MIX, batch)(MIX, np.stack([Y, X])).raise_on_failure()
    assert_allclose(result.x, [X, X], atol=1e-9)
    assert result.history.counts.gradients.shape == (2, 10)


def test_formulas_are_stored_inside_the_function():
    def region(total):
        return js.Constraints(lambda x: [x >= 0, x.sum() == total], (3,))

    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3"), float)
    layer = reloaded(lambda total, rows: js.project(region(total), rows), 1.0, batch)
    assert_allclose(layer(1.0, np.stack([Y, X])), [X, X], atol=1e-9)
    with pytest.raises(TypeError, match="inside the exported function"):
        reloaded(lambda polytope: polytope.violation(Y), region(1.0))
