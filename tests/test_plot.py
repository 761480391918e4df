"""What the pictures hold, against geometry worked out by hand."""

import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.spatial
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from jaxshadow.plot._outline import View, outline

SQUARE = js.Box([0.0, 0.0], [1.0, 1.0])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def assert_same_points(found, expected):
    distances = scipy.spatial.distance.cdist(found, np.array(expected, float))
    assert len(found) == len(expected) and distances.min(axis=0).max() < 1e-4


def drawn(ax, label):
    """The points of the line with this label."""
    (line,) = (line for line in ax.lines if line.get_label() == label)
    points = np.transpose(line.get_data_3d() if ax.name == "3d" else line.get_data())
    return points[np.isfinite(points).all(axis=1)]


@pytest.mark.parametrize(
    ("polytope", "vertices", "sides"),
    [
        (js.Box(np.zeros(3), 1), list(itertools.product([0, 1], repeat=3)), [4] * 6),
        (js.L1Ball(3), [*np.eye(3), *-np.eye(3)], [3] * 8),
        (js.Simplex(3), np.eye(3), [3]),
        (js.Simplex(3, 0), [[0, 0, 0]], []),
        (js.Simplex(2), np.eye(2), []),
        (js.Permutahedron([1, 2, 4]), list(itertools.permutations([1, 2, 4])), [6]),
        (
            js.Product([js.Simplex(2), js.Box(2, 3)]),
            [[0, 1, 2], [0, 1, 3], [1, 0, 2], [1, 0, 3]],
            [4],
        ),
    ],
    ids=["cube", "octahedron", "triangle", "point", "segment", "hexagon", "product"],
)
def test_bounded_sets(polytope, vertices, sides):
    shape = outline(View(polytope))
    assert_same_points(shape.vertices, vertices)
    assert [len(polygon) for polygon in shape.polygons] == sides
    js.plot.polytope(polytope).figure.canvas.draw()


def test_every_vertex_of_a_round_set_is_found(dtype):
    points = np.random.default_rng(0).normal(size=(100, 3))
    points /= np.linalg.norm(points, axis=1)[:, None]
    shape = outline(View(js.ConvexHull(np.vstack([points, points / 2]))))
    assert_same_points(shape.vertices, points)
    assert len(shape.polygons) == 2 * 100 - 4  # Euler's formula, for triangles.


def test_unbounded_sets_have_no_edge_where_they_are_cut(dtype):
    quadrant = outline(View(js.Box([1, 2], np.inf)))
    assert len(quadrant.edges) == 2 and [len(side) for side in quadrant.polygons] == [4]
    for edge in quadrant.edges:
        assert_allclose(edge.min(axis=0), [1, 2], atol=1e-4)
        assert np.ptp(edge, axis=0).min() < 1e-4

    # x ≤ y ≤ z has no vertex at all.
    wedge = outline(View(js.Monotone(3)))
    assert np.diff(wedge.vertices).min() > -1e-4 and len(wedge.edges) > 0
    assert_allclose(np.ptp(wedge.edges, axis=2), 0, atol=1e-4)


def test_curve_and_directions_in_a_plane():
    _, given = plt.subplots()
    ax = js.plot.directions(SQUARE, [0.5, 0.0], [-2.0, -1.0], ax=given, scale=0.1)
    assert js.plot.curve(SQUARE, [0.5, 0.0], [-2.0, -1.0], ax=ax) is given
    assert len(ax.collections) == 2, "the set is drawn once: its inside and its edges"
    for label, end in {
        "−w": [0.7, 0.1],
        "shadow": [0.7, 0.1],
        "in-face shadow": [0.7, 0],
        "Frank-Wolfe direction": [1, 1],
        "shadow segment": [1, 0.25],
    }.items():
        assert_allclose(drawn(ax, label), [[0.5, 0], end])
    assert_allclose(drawn(ax, "plateau"), [[1, 1]])
    ax.figure.canvas.draw()


def test_curve_without_an_end():
    strip = js.Box([0.0, 0.0], [1.0, np.inf])
    ax = js.plot.curve(strip, [0.0, 0.0], [-1.0, -1.0])
    (last,) = (line.get_xydata() for line in ax.lines if line.get_linestyle() == "--")
    assert_allclose(last[:, 0], 1)
    assert 1 == last[0, 1] < last[1, 1] <= ax.get_ylim()[1]
    js.plot.directions(strip, [0.0, 0.0], [-1.0, -1.0], ax=ax)
    assert not {"Frank-Wolfe direction", "in-face shadow"} & {*ax.get_legend_handles_labels()[1]}


def test_kinds_have_their_own_colours_in_space():
    polytope = js.Polytope(A_ub=[[2, -1, -1]], b_ub=[3], lower=0, upper=4)
    ax = js.plot.curve(polytope, [0.0, 0.0, 0.0], [-3.0, 1.0, 0.0])
    assert_allclose(drawn(ax, "shadow segment"), [[0, 0, 0], [1.5, 0, 0]], atol=1e-12)
    # The multiplier of x₂ ≥ 0 falls from 0.5 at the rate 0.2, which ends the segment after 2.5.
    assert_allclose(drawn(ax, "general segment"), [[1.5, 0, 0], [3, 0, 3]], atol=1e-12)
    handles, labels = ax.get_legend_handles_labels()
    assert len({line.get_color() for line in handles}) == len(labels) >= 3
    js.plot.directions(polytope, [1.5, 0.0, 0.0], [-3.0, 1.0, 0.0], ax=ax, scale=6)
    assert_allclose(drawn(ax, "shadow"), [[1.5, 0, 0], [5.5, 1, 7]], atol=1e-12)
    ax.figure.canvas.draw()


def test_histories():
    def solve(c):
        objective, options = js.Quadratic(jnp.eye(3), c), dict(max_steps=9, history=True, tol=1e-9)
        return js.solve(objective, js.Simplex(3), [1, 0, 0], solver=js.FrankWolfe(), **options)

    batch = jax.vmap(solve)(jnp.array([[0.0, -9, 0], [0.3, 0, 0.1]]))
    assert_array_equal(batch.steps, [1, 9])
    single = jax.tree.map(lambda leaf: leaf[1], batch)
    ax = js.plot.history({"batch": batch, "single": single})
    assert [len(line.get_xdata()) for line in ax.lines] == [2, 10, 10]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["batch", "single"]
    assert ax.get_yscale() == "log"
    assert_array_equal(drawn(ax, "single"), np.c_[range(10), single.history.gap])

    (line,) = js.plot.history(single, "value", against="lmo_calls").lines
    assert_array_equal(line.get_data(), [single.history.counts.lmo_calls, single.history.value])
    with pytest.raises(ValueError, match="history=True"):
        js.plot.history([single._replace(history=None)])
    with pytest.raises(ValueError, match="against must be one of"):
        js.plot.history(single, against="time")


def test_mistakes_raise():
    with pytest.raises(ValueError, match=r"2 or 3 dimensions.*\(4,\)"):
        js.plot.polytope(js.Simplex(4))
    with pytest.raises(ValueError, match="with projection='3d'"):
        js.plot.polytope(js.Simplex(3), ax=plt.gca())
    with pytest.raises(ValueError, match="x must lie in the set"):
        js.plot.directions(SQUARE, [2.0, 0.0], [1.0, 1.0])
    with pytest.raises(ValueError, match="cannot be drawn.*NaN"):
        js.plot.curve(SQUARE, [0.0, 0.0], [np.nan, 1.0])
    with pytest.raises(ValueError, match="cannot be drawn.*empty"):
        js.plot.polytope(jax.tree.map(jnp.negative, SQUARE))


def test_missing_matplotlib_names_the_cure():
    script = "import sys; sys.modules['matplotlib'] = None; import jaxshadow.plot"
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    assert "pip install matplotlib" in run.stderr
