"""Projections onto awkward polytopes, whose answers are planted or known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from benchmarks import problems
from tests.planted import KINDS, Shape, plant_many
from tests.reference import Constraints, shared_module, shared_path

# One for each way that the engine finds a face.
SHAPES = [
    Shape("small", 8, 24, 2, has_bounds=False),
    Shape("wide", 20, 14, 4, has_bounds=False),
    Shape("wide with bounds", 16, 10, 4, has_bounds=True),
    Shape("tall with bounds", 12, 36, 3, has_bounds=True),
]
ROWS = 60
each_shape = pytest.mark.parametrize("shape", SHAPES, ids=repr)


@jax.jit
@jax.vmap
def _project(constraints, y):
    polytope = js.Polytope(**constraints)
    x, status = js.project(polytope, y, return_status=True)
    return x, status, polytope.contains(x)


def project(constraints, y, dtype):
    return jax.device_get(_project(*jax.tree.map(lambda a: np.asarray(a, dtype), (constraints, y))))


def error(found, x, y):
    return np.max(np.abs(found - x).max(axis=1) / np.maximum(np.abs(y).max(axis=1), 1))


@each_shape
@pytest.mark.parametrize("kind", KINDS)
def test_planted_answers(shape, kind, dtype):
    constraints, y, x = plant_many(shape, kind, ROWS)
    found, status, inside = project(constraints, y, dtype)
    assert found.dtype == dtype and not status.any()
    if dtype is np.float32:
        allowed = 1e-5 if kind == "benign" else 1e-3
    else:
        # Rounding two rows at an angle t moves the answer by min(t, eps / t), up to √eps.
        allowed = 3e-8 if kind == "almost identical rows" else 1e-9
    assert error(found, x, y) <= allowed
    assert inside.all()
    if shape.has_bounds:
        assert np.all(found >= constraints["lower"].astype(dtype))
        assert np.all(found <= constraints["upper"].astype(dtype))


@each_shape
def test_a_point_at_any_distance_lands_inside(shape, dtype):
    constraints, y, x = plant_many(shape, "no interior", ROWS)
    distances = np.geomspace(1, 1e100 if dtype is np.float64 else 1e20, ROWS)[:, None]
    y = x + distances * (y - x)
    found, status, inside = project(constraints, y, dtype)
    assert not status.any() and inside.all()
    assert error(found, x, y) <= 1000 * np.finfo(dtype).eps


@each_shape
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_the_set_does_not_matter(shape, scale, dtype):
    constraints, y, x = plant_many(shape, "benign", ROWS)
    scaled = {key: value * (1 if key[0] == "A" else scale) for key, value in constraints.items()}
    found, status, _ = project(scaled, scale * y, dtype)
    assert not status.any()
    assert error(found / scale, x, y) <= 100 * np.finfo(dtype).eps


@each_shape
def test_empty_sets_are_reported_and_spare_the_other_rows(shape, dtype):
    constraints, y, x = plant_many(shape, "benign", ROWS)
    healthy, _, _ = project(constraints, y, dtype)
    A, b, E, f = (constraints[key] for key in ("A_ub", "b_ub", "A_eq", "b_eq"))
    rng, miss = np.random.default_rng(0), 1e-8 if dtype is np.float64 else 1e-2
    for row in range(40):
        # A positive combination of the rows, with any of the equalities, reads 0 ≤ -miss.
        weights, signed = rng.uniform(0.2, 1, 1 + row % 5), rng.standard_normal(len(f[row]))
        A[row, -1] = -weights @ A[row, : len(weights)] + signed @ E[row]
        b[row, -1] = -weights @ b[row, : len(weights)] + signed @ f[row] - 10 * miss
    E[40:45, 1], f[40:45, 1] = 3 * E[40:45, 0], 3 * f[40:45, 0] + miss
    A[45, 0], b[45, 0] = 0, -1
    b[46, 0] = -np.inf
    f[47, 0] = np.inf
    A[48, 0, 0], b[49, 0], y[50, 0] = np.inf, np.nan, np.nan

    found, status, _ = project(constraints, y, dtype)
    expected = 48 * [js.Status.INFEASIBLE] + 3 * [js.Status.NONFINITE] + 9 * [js.Status.SUCCESS]
    assert status.tolist() == expected
    assert np.isnan(found[:51]).all()
    assert_array_equal(found[51:], healthy[51:])


@each_shape
def test_a_set_that_is_empty_only_by_rounding_is_not_empty(shape, dtype):
    constraints, y, x = plant_many(shape, "no interior", ROWS)
    constraints["b_ub"] -= 2 * np.finfo(dtype).eps * np.abs(constraints["b_ub"])
    found, status, inside = project(constraints, y, dtype)
    assert not status.any() and inside.all()
    assert error(found, x, y) <= (1e-9 if dtype is np.float64 else 1e-3)


@each_shape
def test_a_thin_set_is_not_taken_for_empty_from_any_side(shape, dtype):
    """Rows that nearly cancel leave a wedge, which is empty only beyond its apex."""
    failures = 0
    for seed in range(12):
        constraints, _, x = plant_many(shape, "everything at once", ROWS, seed)
        noise = np.random.default_rng(seed).standard_normal(x.shape)
        found, status, _ = project(constraints, x + [3, 1e4][seed % 2] * noise, dtype)
        assert js.Status.INFEASIBLE not in status
        failures += np.count_nonzero(status)
    # A wedge whose angle is near the dtype's resolution may have no certificate.
    assert failures <= (0 if dtype is np.float64 else 0.01 * 12 * ROWS)


def check_hard_input(case, x, status, dtype):
    if case.x is None:
        assert int(status) == js.Status.INFEASIBLE and np.isnan(x).all()
    else:
        assert int(status) == js.Status.SUCCESS and x.dtype == dtype
        assert_allclose(x, case.x, atol=32 * np.finfo(dtype).eps * np.abs(case.y).max(initial=1))


def test_hard_inputs_as_they_are_written(dtype):
    for case in shared_module("hard_inputs").CASES.values():
        x, status = js.project(js.Polytope(**case.constraints), case.y, return_status=True)
        check_hard_input(case, x, status, dtype)


@each_shape
def test_hard_inputs_in_a_batch(shape, dtype):
    """Each is padded with rows that always hold and with free entries."""
    cases = list(shared_module("hard_inputs").CASES.values())
    constraints, y, _ = plant_many(shape, "benign", ROWS)
    blanks = {"b_ub": np.inf, "lower": -np.inf, "upper": np.inf}
    fitted = {}
    for row, case in enumerate(cases):
        given, n = case.constraints, len(case.y)
        if not set(given) <= set(constraints) or len(given.get("b_eq", ())) > shape.equalities:
            continue
        for key, array in constraints.items():
            array[row] = blanks.get(key, 0)
            if key in given:
                size = np.shape(given[key]) or (n,)
                array[row][tuple(map(slice, size))] = given[key]
        y[row] = np.pad(case.y, (0, shape.n - n))
        fitted[row] = case
    assert len(fitted) == len(cases) or not shape.has_bounds
    found, status, _ = project(constraints, y, dtype)
    for row, case in fitted.items():
        check_hard_input(case, found[row, : len(case.y)], status[row], dtype)


@jax.jit
@jax.vmap
def _restart(constraints, y, elsewhere):
    polytope = js.Polytope(**constraints).prepare()

    def land(face, target):
        x, face, status = polytope.find_face(target, face)
        return face, (x, status, face.age)

    start = polytope.face_at(polytope.clip(elsewhere), jnp.zeros((), y.dtype))
    return jax.lax.scan(land, start, jnp.stack([elsewhere, y, y]))[1]


@pytest.mark.parametrize("kind", ["benign", "no interior", "more active rows than dimensions"])
def test_a_hint_changes_only_the_work(kind, dtype):
    constraints, y, x = plant_many(SHAPES[2], kind, ROWS)
    elsewhere = 1e6 * np.random.default_rng(0).standard_normal(y.shape)
    inputs = jax.tree.map(lambda a: a.astype(dtype), (constraints, y, elsewhere))
    found, status, updates = jax.device_get(_restart(*inputs))
    assert not status.any()
    assert error(found[:, 1], x, y) <= (1e-11 if dtype is np.float64 else 1e-4)
    if kind == "benign":
        assert_array_equal(updates[:, 2], updates[:, 1])


@jax.jit
@jax.vmap
def _optimize(constraints, x, w):
    polytope = js.Polytope(**constraints)
    prepared = polytope.prepare()
    return polytope.lmo(w), prepared.gap(x, w, prepared.face_at(x, jnp.zeros((), x.dtype)))[0]


@pytest.mark.parametrize("kind", ["benign", "no interior", "more active rows than dimensions"])
@pytest.mark.parametrize("pull", ["any", "normal", "almost normal", "none"])
def test_vertices_and_gaps_match_a_linear_programming_solver(kind, pull, dtype):
    shape = SHAPES[2]
    constraints, y, x = plant_many(shape, kind, 16)
    noise = np.random.default_rng(0).standard_normal(x.shape)
    w = {"any": noise, "normal": x - y, "almost normal": x - y + 1e-2 * noise, "none": 0 * x}[pull]
    inputs = jax.tree.map(lambda a: a.astype(dtype), (constraints, x, w))
    vertices, gaps = jax.device_get(_optimize(*inputs))
    tolerance = 1e-9 if dtype is np.float64 else 2e-4
    for row, (vertex, gap) in enumerate(zip(vertices, gaps, strict=True)):
        data = {key: value[row] for key, value in constraints.items()}
        exact = Constraints.of(shape.n, *(data.pop(k) for k in list(data)[:4]), **data)
        least = w[row] @ x[row] if pull == "normal" else exact.least(w[row])
        if least == -np.inf:
            assert gap == np.inf and not np.isfinite(vertex).all()
            continue
        near = tolerance * np.abs(vertex).max()
        assert_allclose([gap, w[row] @ (x[row] - vertex)], w[row] @ x[row] - least, atol=near)
        assert exact.violation(vertex) <= near
        touching = np.r_[exact.G[exact.h - exact.G @ vertex <= near], exact.E]
        assert np.linalg.matrix_rank(touching) == np.linalg.matrix_rank(np.r_[exact.G, exact.E])


def test_a_degenerate_set_from_practice():
    """QBORE3D has dependent equalities and entries of many sizes; y is far along a normal."""
    shared_path("data/maros_meszaros/QBORE3D.mat")
    data = problems.maros_meszaros("QBORE3D").constraints
    w = np.random.default_rng(0).random(len(data["lower"]))
    bounds = np.c_[data["lower"], data["upper"]]
    x = scipy.optimize.linprog(w, *list(data.values())[:4], bounds).x
    found = js.project(js.Polytope(**data), x - 1e6 * w)
    assert_allclose(found, x, atol=1e-9 * np.abs(x).max())


def test_violation_is_the_distance_to_a_row():
    polytope = js.Polytope([[3e6, 4e6]], [5e6], [[0, 1e-6]], [2e-6], lower=-1)
    assert_allclose(
        polytope.violation([[4, 2], [-1, 1.5], [-3, 2], [-1, 2]]), [3, 0.5, 2, 0], atol=1e-15
    )


def test_a_step_must_keep_the_equalities():
    polytope = js.Polytope([[1, 0]], [3], [[1, 1]], [1], upper=[np.inf, 2])
    assert polytope.max_step([0, 1], [[1, -1], [-1, 1], [1, 0], [0, 0]]).tolist() == [
        3,
        1,
        0,
        np.inf,
    ]
