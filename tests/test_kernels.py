"""Searches on one CPU: merged kernels, and the rows of a batch in turn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from jaxshadow._numerics import reductions
from jaxshadow._numerics.algebra import matmul
from jaxshadow._numerics.platforms import place
from jaxshadow._numerics.sequential import HAS_MERGED_KERNELS, sequential, sequential_or

pytestmark = pytest.mark.skipif(not HAS_MERGED_KERNELS, reason="the merged kernels are off")

MARK = "xla_cpu_small_call"

# Each with the products and maxima to use, on a matrix A and vectors for its two sides.
OPERATIONS = [
    lambda dot, maxima, A, x, y: dot(A, x),
    lambda dot, maxima, A, x, y: dot(y, A),
    lambda dot, maxima, A, x, y: dot(x, x),
    lambda dot, maxima, A, x, y: dot(A, A[:8].T),
    lambda dot, maxima, A, x, y: A.sum(0),
    lambda dot, maxima, A, x, y: maxima(0, A, -A)[0],
]


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def doubled(x):
    """By enough operations to make a kernel."""
    for _ in range(32):
        x = jnp.where(x == x, -x, 0)
    return 2 * x


def marks(function, *args):
    return jax.jit(function).lower(*args).as_text().count(MARK)


@pytest.mark.parametrize("shape", [(1, 1), (1, 4095), (1, 4096), (63, 65), (64, 64), (128, 1024)])
def test_sizes_on_both_sides_of_what_a_library_takes(shape):
    def in_loop(operation, *data):
        def step(_, row):
            return None, doubled(operation(matmul, reductions.maxima_along, *row))

        return lax.scan(step, None, data)[1][0]

    def maxima(axis, *arrays):
        return [array.max(axis) for array in arrays]

    data = [normal(2, *size) for size in (shape, shape[1:], shape[:1])]
    run = sequential(lambda *data: [in_loop(operation, *data) for operation in OPERATIONS])
    assert marks(run, *data) > 0
    for found, operation in zip(jax.jit(run)(*data), OPERATIONS, strict=True):
        expected = operation(np.dot, maxima, *(array[0] for array in data))
        assert_allclose(found, 2 * expected, atol=1e-9)


def test_arguments_that_the_compiler_can_do_without():
    @sequential
    def kernel(x, constant, ignored, empty):
        return doubled(jnp.concatenate([x * constant, empty]) + jnp.where(False, ignored, 0))

    def run(x, ignored, empty):
        return kernel(x, jnp.full(3, 5.0), ignored, empty)

    data = np.arange(3.0), np.ones(3), np.zeros(0)
    assert marks(run, *data) == 1
    assert_array_equal(jax.jit(run)(*data), [0, 10, 20])


def test_a_loop_too_large_for_one_kernel_is_not_compiled_as_one():
    def step(state):
        count, x = state
        for _ in range(6):
            x = doubled(x)
        return count + 1, x

    run = sequential(lambda x, stop: lax.while_loop(lambda s: s[0] < stop, step, (0, x))[1])
    compiled = jax.jit(run).lower(np.ones(20), 3).compile()
    assert not [
        line for line in compiled.as_text().splitlines() if MARK in line and "while." in line
    ]
    assert_array_equal(compiled(np.ones(20), 3), 2**18)


@pytest.mark.parametrize("rows", [0, 3])
@pytest.mark.parametrize("axes", [(0, None), (None, 1), (0, 1)])
def test_nested_batches(rows, axes):
    @sequential
    def function(A, x):
        return doubled(matmul(A, x)), doubled(A), x, jnp.ones(2)

    A = normal(rows, 4, 5) if axes[0] == 0 else normal(4, 5)
    x = normal(2, 5, rows) if axes[1] == 1 else normal(2, 5)
    found = jax.jit(jax.vmap(jax.vmap(function, axes), (None, 0)))(A, x)
    A = np.broadcast_to(A, (2, rows, 4, 5))
    x = np.broadcast_to(x.swapaxes(1, 2) if axes[1] == 1 else x[:, None], (2, rows, 5))
    expected = 2 * np.einsum("abij,abj->abi", A, x), 2 * A, x, np.ones((2, rows, 2))
    for one, value in zip(found, expected, strict=True):
        assert_allclose(one, value, atol=1e-13, strict=True)


def test_a_batch_keeps_neither_shared_nor_unread_results_for_each_row():
    @sequential
    def function(A, x):
        return matmul(doubled(A), x), doubled(A), doubled(jnp.outer(x, x))

    def run(A, xs):
        return jax.vmap(function, (None, 0), (0, None, 0))(A, xs)[:2]

    compiled = jax.jit(run).lower(normal(30, 30), normal(1000, 30)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1000 * 30 * 30


@pytest.mark.skipif(jax.device_count() != 4, reason="the suite's flags make four devices")
def test_only_a_local_program_for_one_cpu_is_marked(monkeypatch):
    def run(xs):
        return jax.vmap(lambda x: sequential_or(doubled, lambda x: 3 * x, x))(xs)

    xs = normal(8, 3)
    assert marks(run, xs) == 1
    assert_array_equal(jax.jit(run)(xs), 2 * xs)

    exported = jax.export.export(jax.jit(run), platforms=["cpu"])(xs)
    assert MARK not in exported.mlir_module()
    assert_array_equal(exported.call(xs), 3 * xs)

    rows = NamedSharding(jax.make_mesh((4,), ("rows",), (AxisType.Auto,)), PartitionSpec("rows"))
    assert_array_equal(jax.jit(run)(jax.device_put(xs, rows)), 3 * xs)
    assert_array_equal(jax.jit(run, out_shardings=rows)(xs), 3 * xs)

    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_use_onednn=false")
    assert marks(run, xs[1:]) == 0


def test_a_search_has_forward_derivatives():
    _, change = jax.jvp(jax.vmap(sequential(doubled)), (normal(2, 3),), (np.ones((2, 3)),))
    assert_array_equal(change, 2)


@pytest.mark.filterwarnings("error:Explicitly requested dtype float64")
def test_float64_inside_a_float32_program():
    def nearest(ys):
        with jax.enable_x64(True):
            half_plane = js.Polytope(A_ub=jnp.ones((1, 2), jnp.float64), b_ub=1)
            return js.project(half_plane, ys.astype(jnp.float64)).astype(jnp.float32)

    with jax.enable_x64(False):
        ys = np.float32([[2, 1], [0, 0]])
        assert_allclose(jax.jit(nearest)(ys), [[1, 0], [0, 0]], atol=1e-15)
        assert jax.export.export(jax.jit(nearest), platforms=["cuda"])(ys).out_avals[0].shape == (
            2,
            2,
        )


def test_placing_values():
    values, positions = np.array([[1.0, np.nan, 3], [4, 5, 6]]), np.int32([[3, -1, 0], [-1, 1, 2]])
    expected = [[3, 0, 0, 1], [0, 5, 6, 0]]
    assert_array_equal(jax.vmap(lambda *row: place(*row, 4))(values, positions), expected)
    assert_array_equal(place(values[0], positions[0], 4), expected[0])
