"""What the conformance test leaves out for the simple sets: extremes, input and failures."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from jaxshadow import Status

inf, nan = np.inf, np.nan


def by_bisection(y, total, upper):
    y = np.asarray(y, np.longdouble) - np.median(y)
    low, high = y.min() - total, y.max()
    for _ in range(120):
        middle = (low + high) / 2
        low, high = (middle, high) if np.clip(y - middle, 0, upper).sum() > total else (low, middle)
    return np.clip(y - low, 0, upper).astype(float)


@pytest.mark.parametrize("n", [1, 7, 1500, 20_000])
def test_hard_rows(n, dtype):
    rng = np.random.default_rng(n)
    noise = rng.standard_normal(n)
    rows = [
        noise,
        noise / n,
        noise + 1e4,
        1e6 * noise,
        np.round(noise),
        np.zeros(n),
        np.full(n, -3e7),
    ]
    rows += [np.r_[0.5, np.zeros(n - 1)], -np.geomspace(1e-9, 1e9, n)]
    rows = np.array(rows, dtype)
    total = 0.375 * n

    @jax.jit
    def run(rows):
        sets = js.Simplex(n), js.CappedSimplex(n, total), js.L1Ball(n)
        return [(x := js.project(polytope, rows), polytope.contains(x)) for polytope in sets]

    (simplex, capped, ball), inside = zip(*run(rows), strict=True)
    assert np.all(inside) and np.min(simplex) >= 0 <= np.min(capped) and np.max(capped) <= 1
    assert not np.signbit(np.asarray(ball)[ball == 0]).any()
    atol = 8 * np.finfo(dtype).eps
    for row, y in enumerate(rows.astype(float)):
        assert_allclose(
            simplex[row], by_bisection(y, 1, inf), atol=atol + 1e-18 * np.ptp(y), rtol=0
        )
        assert_allclose(
            capped[row], by_bisection(y, total, 1), atol=atol + 1e-18 * np.ptp(y), rtol=0
        )
        shrunk = np.sign(y) * by_bisection(np.abs(y), 1, inf) if np.abs(y).sum() > 1 else y
        assert_allclose(ball[row], shrunk, atol=atol + 1e-18 * np.ptp(y), rtol=0)


@pytest.mark.parametrize(
    "polytope, point",
    [
        (js.Simplex(3, 0), [0, 0, 0]),
        (js.L1Ball(3, 0), [0, 0, 0]),
        (js.CappedSimplex(3, 0), [0, 0, 0]),
        (js.CappedSimplex(3, 1.5, [1, 0, 0.5]), [1, 0, 0.5]),
        (js.Box([1, 2, 3], [1, 2, 3]), [1, 2, 3]),
    ],
    ids=["Simplex", "L1Ball", "no total", "full caps", "Box"],
)
def test_sets_of_one_point(polytope, point):
    @jax.jit
    def run(y):
        x = js.project(polytope, y)
        still = js.shadow(polytope, x, y), js.in_face_shadow(polytope, x, y)
        return (
            x,
            polytope.lmo(y),
            *still,
            polytope.max_step(x, y),
            js.projection_curve(polytope, x, y).count - 1,
        )

    x, vertex, *zeros = run(np.array([2.0, -1.0, 2.0]))
    assert_array_equal([x, vertex], [point, point])
    assert not any(np.any(zero) for zero in zeros)


def test_a_failed_row_is_nan_alone(dtype):
    rows = jnp.asarray([[3, 0], [nan, 0], [inf, 0], [3, 0], [3, 0]], dtype)
    radii = jnp.asarray([1, 1, 1, -1, nan], dtype)
    for make in (
        lambda r: js.Simplex(2, r),
        lambda r: js.L1Ball(2, r),
        lambda r: js.CappedSimplex(2, 1, r),
        lambda r: js.Box(jnp.zeros(2, dtype), r),
    ):
        x, status = jax.vmap(lambda r, y, make=make: js.project(make(r), y, return_status=True))(
            radii, rows
        )
        assert_array_equal(x, [[1, 0]] + [[nan, nan]] * 4)
        failures = [Status.NONFINITE, Status.NONFINITE, Status.INFEASIBLE, Status.NONFINITE]
        assert_array_equal(status, [Status.SUCCESS, *failures])
    assert np.isnan(js.shadow(js.Simplex(2), [2.0, 0.0], [1.0, 0.0])).all()
    assert js.Simplex(2).violation([nan, 1]) == inf


@pytest.mark.lenient
def test_input_as_people_have_it():
    simplex = js.Simplex(np.int64(2), np.float64(1))
    for y in (
        [[3, 0]],
        np.array([[3, 0]], np.uint8),
        scipy.sparse.csr_array([[3.0, 0]]),
        ((True, False),),
    ):
        assert js.project(simplex, y).tolist() == [[1, 0]]
    for dtype in (jnp.float32, jnp.float16, jnp.bfloat16):
        x = js.project(simplex, jnp.array([0.5, 0], dtype))
        assert x.dtype == dtype and x.tolist() == [0.75, 0.25]
    assert js.project(js.Box(0, 1), 3) == 1
    assert js.project(simplex, np.zeros((0, 2))).shape == (0, 2)
    assert js.project(simplex, np.zeros((4, 3, 2)), return_status=True)[1].shape == (4, 3)
    assert js.shadow(simplex, [1, 0], [[1, 0], [0, 1]]).tolist() == [[-0.5, 0.5], [0, 0]]


def test_products_and_stacks():
    pair = js.Product((js.Simplex(2), js.Box(0, 1)))
    y = (np.array([[3.0, 0], [nan, 0], [0, 0]]), np.full((3, 4), 2.0))
    (mix, gate), status = js.project(pair, y, return_status=True)
    assert_array_equal(status, [0, Status.NONFINITE, 0])
    assert_array_equal(mix, [[1, 0], [nan, nan], [0.5, 0.5]])
    assert_array_equal(gate[:, 0], [1, nan, 1])
    stacked = js.Stack(pair, 3)
    assert js.project(stacked, y, return_status=True)[1].shape == ()
    assert stacked.violation((np.full((3, 2), 0.5), y[1])) == 1
    nested = js.Product({"inner": pair, "deep": js.Stack(js.Stack(js.L1Ball(1), 2), 1)})
    vertex = nested.lmo({"inner": ([1, 0], -1), "deep": [[[2], [-2]]]})
    assert jax.tree.map(lambda leaf: leaf.tolist(), vertex) == {
        "inner": ([0, 1], 1),
        "deep": [[[-1], [1]]],
    }


def test_steps_that_leave_the_hull_or_cross_the_ball():
    assert js.Simplex(2).max_step([0.5, 0.5], [1, 0]) == 0
    assert js.Simplex(2).max_step([0.5, 0.5], [0, 0]) == inf
    assert_allclose(
        js.L1Ball(2).max_step([1, 0], [[-1, 0], [-1, 1], [-1, 0.5], [0, 1]]), [2, 1, 4 / 3, 0]
    )


def test_curve_buffer_and_ray():
    box = js.Box([0, 0, 0], [1, 1, inf])
    curve = js.projection_curve(box, [0, 0, 0], [-2, -1, -1], max_breakpoints=3)
    assert int(curve.status) == Status.SUCCESS
    assert_allclose(curve([[0.25, 7, -1]]), [[[0.5, 0.25, 0.25], [1, 1, 7], [nan] * 3]])
    short = js.projection_curve(box, [0, 0, 0], [-2, -1, -1], max_breakpoints=2)
    assert int(short.status) == Status.BUFFER_FULL
    assert_allclose(short([0.25, 7]), [[0.5, 0.25, 0.25], [nan] * 3])


def test_sets_are_immutable_pytrees():
    capped = js.CappedSimplex(3, 2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        capped.total = 1
    assert [float(leaf) for leaf in jax.tree.leaves(capped)] == [2, 1]
    assert jax.tree.map(lambda _: None, capped).n == 3
    assert all(status.message for status in Status)


@pytest.mark.parametrize(
    "mistake, message",
    [
        (lambda: js.Box([0, 2], 1), "lower exceeds upper"),
        (lambda: js.Box(inf, inf), "empty"),
        (lambda: js.Box(nan, 1), "lower contains NaN"),
        (lambda: jax.jit(lambda: js.Box(np.ones(2), 0))(), "lower exceeds upper"),
        (lambda: js.Box([0, 0], [1, 1, 1]), r"\(2,\).*\(3,\)"),
        (lambda: js.Box(0, None), "upper .* is None.*jnp.inf"),
        (lambda: js.project(js.Simplex, [1]), "the class Simplex itself"),
        (lambda: jax.jit(js.Simplex)(3), "static under jit"),
        (lambda: js.Simplex(0), "at least 1"),
        (lambda: js.Simplex(2.5), "integer"),
        (lambda: js.Simplex(2, -1), "radius must not be negative"),
        (lambda: js.L1Ball(2, [1, 2]), "jax.vmap"),
        (lambda: js.CappedSimplex(2, 3), "empty"),
        (lambda: js.CappedSimplex(2, 1, [1, 1, 1]), r"\(2,\).*\(3,\)"),
        (lambda: js.Stack(3, js.Simplex(2)), "order of the arguments"),
        (lambda: js.Product({"a": 1}), r"tree\['a'\] must be a set"),
        (lambda: js.project(js.Simplex(3), np.ones((3, 2))), r"y has shape \(3, 2\).*\(3,\)"),
        (lambda: js.project(js.Simplex(1), [1j]), "y must be real"),
        (lambda: js.project(js.Simplex(1), "a"), "y must be an array"),
        (lambda: js.project(js.Product({"a": js.Simplex(1)}), {"b": [1]}), "prefix"),
        (
            lambda: js.project(js.Product({"a": js.Simplex(1)}), {"a": [1, 2]}),
            r"y\['a'\] has shape",
        ),
        (lambda: js.shadow(js.Simplex(1), np.ones((2, 1)), np.ones((3, 1))), r"\(2, 1\).*\(3, 1\)"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
