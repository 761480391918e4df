"""What a batch shares and how large its arrays get, and the rules for `vmap` behind that."""

import math

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from benchmarks import problems
from jaxshadow._numerics import batching
from tests.planted import Shape, plant
from tests.reference import Constraints


def project_each(G, h, E, f, y):
    return jax.vmap(lambda f, y: js.project(js.Polytope(G, h, E, f), y))(f, y)


def shapes_in(program):
    """The shape of every array in a traced program."""
    for equation in program.eqns:
        yield from (output.aval.shape for output in equation.outvars)
        for inner in jaxprs_in_params(equation.params):
            yield from shapes_in(inner)


def abstract(*shapes):
    return [jax.ShapeDtypeStruct(shape, float) for shape in shapes]


def test_a_very_tall_set():
    layer = problems.tall_layer(1, 10, 100_000)
    program = jax.jit(js.project).trace(js.Polytope(layer.G, layer.h), layer.points[0])
    assert max(map(math.prod, shapes_in(program.jaxpr))) <= 2 * layer.G.size
    x = np.asarray(program.lower().compile()(js.Polytope(layer.G, layer.h), layer.points[0]))
    assert_allclose(x, Constraints.of(10, layer.G, layer.h).project(layer.points[0]), atol=1e-10)


@pytest.mark.parametrize(("rows", "has_bounds"), [(18, False), (18, True), (48, False)])
def test_a_batch_that_shares_degenerate_rows(rows, has_bounds, dtype):
    """The shortcut must hand on each face that it cannot solve on, in either direction."""
    constraints, y, x = plant(
        Shape("", 20, rows, 3, has_bounds), "dependent rows", np.random.default_rng(0)
    )
    rng = np.random.default_rng(1)
    ys = (
        x
        + (y - x) * rng.uniform(0.5, 2, (24, 1))
        + rng.standard_normal((24, 20)) * (np.arange(24) % 3)[:, None]
    )
    polytope = js.Polytope(**jax.tree.map(lambda array: array.astype(dtype), constraints))
    weights = rng.standard_normal(ys.shape)

    @jax.jit
    def with_pullback(polytope, ys, weights):
        xs, pullback = jax.vjp(lambda ys: js.project(polytope, ys), ys)
        return xs, *pullback(weights)

    exact = Constraints.of(20, *constraints.values())
    found = jax.device_get(with_pullback(polytope, ys.astype(dtype), weights.astype(dtype)))
    near = 1e-9 if dtype is np.float64 else 1e-4
    for y, weight, x, pulled in zip(ys, weights, *found, strict=True):
        nearest = exact.project(y)
        assert_allclose(x, nearest, atol=near)
        assert_allclose(pulled, exact.face_projector(nearest) @ weight, atol=near)


def test_a_batch_shares_the_work_on_its_matrices():
    inputs = abstract((20, 47), (20,), (11, 47), (101, 11), (101, 47))
    shapes = set(shapes_in(jax.make_jaxpr(project_each)(*inputs)))
    for shared in [(11, 11), (11, 47), (20, 47)]:
        assert shared in shapes and (101, *shared) not in shapes


def test_a_large_batch_does_not_hold_a_factor_for_each_row():
    inputs = abstract((500, 1000), (500,), (500, 1000), (1024, 500), (1024, 1000))
    memory = jax.jit(project_each).lower(*inputs).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 1024 * 500**2 * 8 / 4


@pytest.mark.parametrize("size", [0, 3, 4, 11])
def test_chunks_give_the_results_of_the_whole(size):
    function = batching.in_chunks(lambda a, x: (a @ x, x[0]), batching._WORKSPACE_BYTES // 4)
    a, xs = np.arange(6.0).reshape(3, 2), np.arange(4.0 * size).reshape(2, size, 2)
    images, firsts = jax.jit(jax.vmap(jax.vmap(function, (None, 0)), (None, 0)))(a, xs)
    assert_array_equal(images, xs @ a.T)
    assert_array_equal(firsts, xs[..., 0])


def test_blocks_give_the_results_of_the_whole():
    def in_blocks(batch, *_):
        return batch.map_in_blocks(lambda a, x: a * x, batching._CACHE_BYTES), True

    function = batching.with_batch_rule(lambda a, x: -x, in_blocks)
    xs = np.arange(2 * 777.0).reshape(2, 777)
    assert_array_equal(jax.jit(jax.vmap(jax.vmap(function, (None, 0)), (None, 0)))(2.0, xs), 2 * xs)


@pytest.mark.parametrize("size", [9, 64, 75])
def test_exactly_the_rows_that_a_shortcut_fails_on_are_completed(size):
    def shortcut_first(batch, *_):
        return batch.complete(lambda _, a, x: a * x, *batch.map(lambda a, x: (-x, x < 0.6))), True

    function = batching.with_batch_rule(lambda a, x: a * x, shortcut_first)
    xs = np.random.default_rng(size).random((2, size))
    found = jax.jit(jax.vmap(jax.vmap(function, (None, 0)), (None, 0)))(2.0, xs)
    assert_array_equal(found, np.where(xs < 0.6, -xs, 2 * xs))


@pytest.mark.parametrize("mode", ["automatic", "manual"])
def test_a_sharded_batch_stays_sharded(mode):
    layer = problems.layer(64, 24, 4, 16)
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(AxisType.Auto,))
    rows, whole = PartitionSpec("rows"), PartitionSpec()

    def with_pullback(G, h, E, f, y):
        x, pullback = jax.vjp(lambda y: project_each(G, h, E, f, y), y)
        return x, pullback(y)[0]

    if mode == "manual":
        specs = (whole, whole, whole, rows, rows)
        with_pullback = jax.shard_map(with_pullback, mesh=mesh, in_specs=specs, out_specs=rows)
    inputs = (
        layer.G,
        layer.h,
        layer.E,
        *jax.device_put((layer.f, layer.points), NamedSharding(mesh, rows)),
    )
    with jax.set_mesh(mesh):
        compiled = jax.jit(with_pullback).lower(*inputs).compile()
        xs, pulled = compiled(*inputs)
    assert xs.sharding.shard_shape(xs.shape) == pulled.sharding.shard_shape(xs.shape) == (16, 24)
    assert "all-gather" not in compiled.as_text()
    for f, y, x, found in zip(layer.f, layer.points, *map(np.asarray, (xs, pulled)), strict=True):
        exact = Constraints.of(24, layer.G, layer.h, layer.E, f)
        assert_allclose(x, exact.project(y), atol=1e-10)
        assert_allclose(found, exact.face_projector(x) @ y, atol=1e-10)
