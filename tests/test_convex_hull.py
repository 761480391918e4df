"""Hulls that are degenerate, badly scaled or large."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from tests.cases.hull import hull
from tests.reference import Constraints

# Repeating rows gives every hull one shape, so that one compiled program serves all.
COUNT, N, ROWS = 81, 4, 48
CUBE = np.array(list(itertools.product([-1.0, 1.0], repeat=N)))
LATTICE = np.array(list(itertools.product([-1.0, 0.0, 1.0], repeat=N)))


def rotation(rng):
    return scipy.stats.ortho_group.rvs(N, random_state=rng)


HULLS = {
    "scattered": lambda rng: rng.standard_normal((COUNT, N)),
    "cube": lambda rng: CUBE,
    "turned cube": lambda rng: CUBE @ rotation(rng) + rng.standard_normal(N),
    "lattice": lambda rng: rng.permutation(LATTICE),
    "turned lattice": lambda rng: rng.permutation(LATTICE) @ rotation(rng),
    "cross": lambda rng: np.vstack([np.eye(N), -np.eye(N)]),
    "flat lattice": lambda rng: LATTICE * [1, 1, 1, 0] @ rotation(rng) + rng.standard_normal(N),
    "triangle": lambda rng: rng.standard_normal((3, N)),
    "orderings": lambda rng: np.array(list(itertools.permutations([-1.5, -0.5, 0.5, 1.5]))),
}


@jax.jit
def survey(vertices, ys, xs, ws, ds):
    polytope = js.ConvexHull(vertices)

    def row(y, x, w, d):
        point, tangent, status = jax.jvp(
            lambda y: js.project(polytope, y, return_status=True), (y,), (w,), has_aux=True
        )
        return dict(
            point=point,
            tangent=tangent,
            status=status,
            violation=polytope.violation(y),
            shadow=js.shadow(polytope, x, w),
            step=polytope.max_step(x, d),
        )

    return jax.vmap(row)(ys, xs, ws, ds)


def run(dtype, vertices, ys, xs=None, ws=None, ds=None):
    """`survey` on any number of vertices and rows."""
    rows = [np.zeros(N) if a is None else a for a in (ys, xs, ws, ds)]
    found = survey(
        jnp.asarray(np.resize(vertices, (COUNT, N)), dtype),
        *(jnp.asarray(np.resize(a, (ROWS, N)), dtype) for a in rows),
    )
    return {key: np.asarray(value)[: len(ys)] for key, value in found.items()}


def tolerance(dtype):
    return 1e-9 if dtype is np.float64 else 3e-5


@pytest.mark.parametrize("name", HULLS)
def test_geometry_agrees_with_the_facets(name, dtype, seed=0):
    rng = np.random.default_rng(seed)
    vertices = HULLS[name](rng)
    constraints, atol = hull(vertices), tolerance(dtype)
    ys = vertices.mean(axis=0) + np.geomspace(0.1, 5, ROWS)[:, None] * rng.normal(size=(ROWS, N))
    nearest = np.array([constraints.project(y) for y in ys])
    # Rows and midpoints lie inside faces of higher dimension than they seem to need.
    pairs = vertices[rng.integers(len(vertices), size=(2, ROWS // 3))]
    xs = np.vstack([nearest[::3], pairs[0], pairs.mean(axis=0)])
    ws = rng.standard_normal((ROWS, N))
    shadows = np.array([constraints.shadow(x, w) for x, w in zip(xs, ws, strict=True)])
    shadows[np.linalg.norm(shadows, axis=1) < 1e-12] = 0

    found = run(dtype, vertices, ys, xs, ws, shadows)
    assert not found["status"].any()
    assert_allclose(found["point"], nearest, atol=atol, rtol=0)
    assert_allclose(found["violation"], np.linalg.norm(ys - nearest, axis=1), atol=atol, rtol=0)
    assert not found["violation"][[constraints.violation(y) == 0 for y in ys]].any()
    tangents = [constraints.face_projector(x) @ w for x, w in zip(nearest, ws, strict=True)]
    assert_allclose(found["tangent"], tangents, atol=atol, rtol=0)
    assert_allclose(found["shadow"], shadows, atol=atol, rtol=0)
    steps = [constraints.max_step(x, d) for x, d in zip(xs, shadows, strict=True)]
    assert_allclose(found["step"], steps, rtol=100 * atol)


@pytest.mark.parametrize("vertices", [CUBE, LATTICE], ids=["cube", "lattice"])
def test_symmetric_points_of_a_cube_behave_as_in_a_box(vertices, dtype):
    """Two vertices hold the centre of any face, but the derivative spans all of that face."""
    rng = np.random.default_rng(1)
    ys, ws = rng.choice([-3, 0, 0, 0.5, 2], (ROWS, N)), rng.integers(-2, 3, (ROWS, N))
    xs = np.clip(ys, -1, 1)
    found, atol = run(dtype, vertices, ys, xs, ws, ws), tolerance(dtype)
    assert_allclose(found["point"], xs, atol=atol)
    assert_array_equal(found["point"][xs != ys], xs[xs != ys])
    assert_allclose(found["tangent"], np.where(xs == ys, ws, 0), atol=atol)
    assert_allclose(found["shadow"], np.where(xs * np.sign(ws) == -1, 0, -ws), atol=atol)
    box = Constraints.of(N, lower=-1, upper=1)
    steps = [box.max_step(x, w) for x, w in zip(xs, ws, strict=True)]
    assert_allclose(found["step"], steps, rtol=atol)


@pytest.mark.parametrize(
    ("widths", "shift"),
    [(1e-15, 0), (1e15, 0), (1, 1e3), ([1, 1e-2, 1e-4, 1e-6], 0), ([1e3, 1, 1e-3, 1e-9], 0)],
)
def test_boxes_of_any_scale(widths, shift, dtype, seed=2):
    rng = np.random.default_rng(seed)
    turn, size = rotation(rng), np.max(widths)
    spread = np.where(rng.random((ROWS, 1)) < 0.5, widths, size)
    ys = spread * rng.standard_normal((ROWS, N))
    found = run(dtype, rng.permutation(LATTICE) * widths @ turn + shift, ys @ turn + shift)
    assert not found["status"].any()
    expected = np.clip(ys, np.negative(widths), widths) @ turn + shift
    # Rounding tilts a thin face, which moves the projection of a distant point.
    tilt = np.minimum(np.finfo(dtype).eps * size / np.min(widths), np.sqrt(np.finfo(dtype).eps))
    atol = 100 * np.finfo(dtype).eps * (size + shift) + 10 * tilt * size
    assert_allclose(found["point"], expected, atol=atol, rtol=0)


def test_distant_points_land_in_the_hull(dtype):
    rng = np.random.default_rng(3)
    vertices = HULLS["scattered"](rng)
    constraints, eps = hull(vertices), np.finfo(dtype).eps
    distances = np.geomspace(1e3, np.finfo(dtype).max / 1e3, ROWS)[:, None]
    # Along the normal of a facet, all of its vertices tie.
    for directions in (rng.standard_normal((ROWS, N)), constraints.G[:ROWS]):
        found = run(dtype, vertices, distances * directions)
        assert not found["status"].any()
        for x, w, distance in zip(found["point"], directions, distances, strict=True):
            assert constraints.violation(x) <= 20 * eps
            assert w @ x >= np.max(vertices @ w) - 200 * eps - 30 / distance


def test_a_point_and_a_segment(dtype):
    a, b = np.array([[1, -2, 0.5, 3], [3, 0, 0.5, 1]])
    ys = 2 * np.random.default_rng(4).standard_normal((ROWS, N)) + a
    found = run(dtype, [a], ys, a, ys, ys)
    assert_array_equal(found["point"], np.tile(a, (ROWS, 1)))
    assert not any(found[key].any() for key in ("status", "tangent", "shadow", "step"))

    shares = np.clip((ys - a) @ (b - a) / np.sum((b - a) ** 2), 0, 1)[:, None]
    found = run(dtype, [a, (a + b) / 2, b], ys, (3 * a + b) / 4, ys, b - a)
    assert_allclose(found["point"], a + shares * (b - a), atol=tolerance(dtype))
    assert_allclose(found["step"], 0.75, atol=tolerance(dtype))


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_traced_vertices_that_are_not_finite_give_a_status(value, dtype):
    found = run(dtype, np.vstack([CUBE, [0, value, 0, 0]]), CUBE, CUBE, CUBE)
    assert (found["status"] == js.Status.NONFINITE).all()
    assert np.isnan(found["point"]).all() and not found["tangent"].any()


def test_many_points_in_many_dimensions(dtype):
    """The answers are planted on a facet, on a lower face and inside, among repeated rows."""
    rng = np.random.default_rng(5)
    vertices = rng.standard_normal((10_000, 50))
    vertices[:, :2] = -np.abs(vertices[:, :2]) - 0.01
    vertices[:200, 0] = vertices[:20, 1] = 0
    vertices[5000:6000] = vertices[:1000]
    xs = np.array([rng.dirichlet(np.ones(k)) @ vertices[:k] for k in (200, 20, 10_000)])
    normals = np.zeros_like(xs)
    normals[0, 0], normals[1, :2] = 3, (1, 2)
    turn = scipy.stats.ortho_group.rvs(50, random_state=rng)
    polytope = js.ConvexHull(jnp.asarray(vertices @ turn, dtype))
    found = js.project(polytope, jnp.asarray((xs + normals) @ turn, dtype))
    assert_allclose(found, xs @ turn, atol=tolerance(dtype), rtol=0)


def test_second_derivatives_in_the_vertices():
    """For a batch, against the closed form for a line through two points."""
    vertices = jnp.array([[0.0, 0.5, 0.0], [2.0, 1.0, 0.5], [1.0, -3.0, 0.0]])
    y = jnp.array([[1.0, 1.0, 1.0], [0.5, 2.0, 0.0]])

    def on_edge(vertices):
        edge = vertices[1] - vertices[0]
        return vertices[:1] + jnp.outer((y - vertices[:1]) @ edge, edge) / (edge @ edge)

    found = jax.jit(jax.hessian(lambda vertices: js.project(js.ConvexHull(vertices), y)))(vertices)
    assert_allclose(found, jax.jit(jax.hessian(on_edge))(vertices), atol=1e-12)


@pytest.mark.parametrize(
    ("vertices", "message"),
    [
        ([1.0, 2.0], r"shape \(k, n\).*\(2,\)"),
        (np.zeros((0, 3)), r"\(0, 3\)"),
        ([[0, np.nan]], "NaN"),
        ([[0, np.inf]], "finite"),
    ],
)
def test_nonsense_is_rejected(vertices, message):
    with pytest.raises(ValueError, match=message):
        js.ConvexHull(vertices)
