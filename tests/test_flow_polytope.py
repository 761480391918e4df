"""FlowPolytope, against planted answers, SciPy's shortest paths and Clarabel."""

import math

import chex
import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.csgraph
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from benchmarks import problems
from benchmarks.suites.networks import chain_with_skips, flow_constraints, grid, layered
from jaxshadow._searches.networks import newton
from tests.cases.networks import HEADS, TAILS, flows
from tests.reference import shared_path


def in_series(*graphs):
    """One graph after the other. In each, and in the result, edges go to higher nodes."""
    starts = np.cumsum([0] + [heads.max() for _, heads in graphs])
    return np.hstack(
        [np.array(graph) + start for graph, start in zip(graphs, starts, strict=False)]
    )


def parallel(edges):
    return np.zeros(edges, int), np.ones(edges, int)


def scrambled(tails, heads):
    """The same graph, with its nodes in no order and with gaps between their numbers."""
    labels = 3 * np.random.default_rng(0).permutation(heads.max() + 1)
    return js.FlowPolytope(labels[tails], labels[heads])


MIXED = in_series(grid(7), parallel(40), layered(6, 4), chain_with_skips(30, 90, 30))
MIXED = np.random.default_rng(0).permutation(MIXED, axis=1)


def random_path(tails, heads, rng):
    leaving = np.zeros(heads.max(), int)
    order = rng.permutation(len(tails))
    leaving[tails[order]] = order
    path, node = np.zeros(len(tails)), 0
    while node < len(leaving):
        path[leaving[node]], node = 1, heads[leaving[node]]
    return path


def planted(tails, heads, rng, paths, distance):
    """A flow, and a point that projects onto it. A third of its zeros have no multiplier."""
    x = sum(random_path(tails, heads, rng) for _ in range(paths)) / paths
    potentials = rng.integers(-8, 8, heads.max() + 1)
    multipliers = rng.integers(0, 3, len(x)) * (x == 0)
    return x, x + distance * (potentials[tails] - potentials[heads] - multipliers)


def shortest_length(tails, heads, w):
    # Along any path the heads less the tails have one sum, so this only makes the costs positive.
    lift = 1 + np.abs(w).max()
    costs = np.full((heads.max() + 1,) * 2, np.inf)
    np.minimum.at(costs, (tails, heads), w + lift * (heads - tails))
    return scipy.sparse.csgraph.dijkstra(costs, indices=0)[-1] - lift * heads.max()


def violation(tails, heads, x):
    """With exact sums, since a running sum of many flows is less accurate than the flows."""
    terms = [[1], *([] for _ in range(heads.max() - 1)), [-1]]
    for tail, head, flow in zip(tails, heads, np.asarray(x).tolist(), strict=True):
        terms[tail].append(-flow)
        terms[head].append(flow)
    return max(abs(math.fsum(node)) for node in terms)


@jax.jit
def land(polytope, y, earlier):
    """Cold, and with the face of another point as the hint."""
    _, face, _ = polytope.find_face(earlier)
    return js.project(polytope, y, return_status=True), polytope.find_face(y, face)[::2]


def test_planted_projections_cold_and_warm(dtype):
    rng, eps, polytope = np.random.default_rng(1), np.finfo(dtype).eps, scrambled(*MIXED)
    other = np.zeros(polytope.shape)
    for paths in 1, 2, 8, 64:
        for distance in 0, 2**-8, 1, 2**10:
            expected, y = planted(*MIXED, rng, paths, distance)
            for earlier in other, y, y + 0.05 * rng.standard_normal(y.shape):
                for x, status in land(polytope, y.astype(dtype), earlier.astype(dtype)):
                    assert status == 0 and x.dtype == dtype
                    assert_allclose(x, expected, rtol=0, atol=32 * eps * np.abs(y).max())
                    assert x.min() == 0 and violation(*MIXED, x) <= 32 * eps
                    if distance <= 2**-8:
                        assert_array_equal(np.asarray(x) == 0, expected == 0)
            other = y


def test_distant_points_land_on_the_shortest_path(dtype):
    rng, polytope = np.random.default_rng(2), scrambled(*MIXED)
    for scale in 1e6, 1e20, np.finfo(dtype).max / 8:
        w, earlier = rng.standard_normal((2, *polytope.shape))
        for x, status in land(
            polytope, (-scale * w).astype(dtype), (scale * earlier).astype(dtype)
        ):
            assert status == 0 and set(np.asarray(x).tolist()) == {0, 1}
            assert violation(*MIXED, x) == 0
            assert_allclose(w @ np.asarray(x), shortest_length(*MIXED, w), rtol=1e-12)


def test_forbidden_edges_cost_no_digits(dtype):
    rng, polytope = np.random.default_rng(3), scrambled(*MIXED)
    for forbidden in -1e9, np.finfo(dtype).min:
        expected, y = planted(*MIXED, rng, 8, 0.25)
        y = np.where((expected == 0) & (rng.random(y.shape) < 0.5), forbidden, y).astype(dtype)
        for x, status in land(polytope, y, np.zeros_like(y)):
            assert status == 0
            assert_allclose(x, expected, rtol=0, atol=128 * np.finfo(dtype).eps)


def test_a_hint_that_misses_a_detour_is_not_taken_for_the_answer():
    # The hinted path meets the demand, and the better one leaves it by an edge that is only tight.
    x, _ = land(js.FlowPolytope([0, 1, 0], [1, 2, 2]), jnp.ones(3), jnp.array([-1.0, -1, 1]))[1]
    assert_allclose(x, [2 / 3, 2 / 3, 1 / 3], rtol=1e-15)


def test_lmo_is_a_shortest_path(dtype):
    rng, polytope = np.random.default_rng(4), scrambled(*MIXED)
    ws = np.round(
        64 * rng.standard_normal((12, *polytope.shape)) * np.geomspace(1e-3, 9, 12)[:, None]
    )
    for w, path in zip(ws, np.asarray(polytope.lmo(ws.astype(dtype))), strict=True):
        assert set(path.tolist()) == {0, 1} and violation(*MIXED, path) == 0
        assert w @ path == shortest_length(*MIXED, w)


@pytest.mark.parametrize(("depth", "degree"), [(24_950, 200), (1000, 4000), (15_000, 40_000)])
def test_deep_and_wide(depth, degree, dtype):
    """Many layers, and then a node that many equal flows enter."""
    tails, heads = in_series(layered(depth, 2), parallel(degree))
    polytope, eps, solved = scrambled(tails, heads), np.finfo(dtype).eps, 0
    is_past_the_limit = dtype is np.float32 and depth * degree > 5e6
    for seed in range(6):
        expected, y = planted(tails, heads, np.random.default_rng(seed), 4, 0.25)
        expected[-degree:], y[-degree:] = 1 / degree, 0
        x, status = js.project(polytope, y.astype(dtype), return_status=True)
        if is_past_the_limit and int(status) == js.Status.STALLED:
            assert np.isnan(x).all()
            continue
        solved += 1
        assert status == 0 and polytope.contains(x) and violation(tails, heads, x) <= 64 * eps
        # The rounding of the sums at the layers adds up like a random walk.
        assert_allclose(x, expected, rtol=0, atol=8 * np.sqrt(depth) * eps)
    assert solved


def test_derivatives_of_second_order_with_a_failed_row():
    polytope, constraints = js.FlowPolytope(TAILS, HEADS), flows(TAILS, HEADS)
    y = 0.3 * np.random.default_rng(6).standard_normal(11)
    x = constraints.project(y)

    def loss(ys):
        return jnp.sum(js.project(polytope, ys)[0] ** 3)

    hessian = np.asarray(jax.jit(jax.hessian(loss))(np.stack([y, np.nan * y])))
    projector = constraints.face_projector(x)
    assert_allclose(hessian[0, :, 0], projector @ np.diag(6 * x) @ projector, atol=1e-12)
    assert np.abs(hessian[0, :, 0]).max() > 0.1 and not hessian[1].any()


def test_a_single_path_is_a_single_point():
    polytope = js.FlowPolytope([1], [0])
    x, tangent = jax.jvp(lambda y: js.project(polytope, y), (jnp.array([-7.0]),), (jnp.ones(1),))
    assert (x.tolist(), tangent.tolist()) == ([1], [0])


def test_the_default_start_uses_every_edge():
    center = scrambled(*MIXED).center(np.float64)
    assert center.min() > 0 and violation(*MIXED, center) < 1e-14


def test_a_search_that_runs_out_of_steps_says_so(monkeypatch):
    monkeypatch.setattr(newton, "_MAX_STEPS", 2)
    polytope = js.FlowPolytope(*grid(5))
    x, status = js.project(polytope, np.sin(np.arange(40.0)), return_status=True)
    assert int(status) == js.Status.STALLED and np.isnan(x).all()


def test_only_a_new_graph_compiles_anew():
    chex.clear_trace_counter()
    size = jax.jit(chex.assert_max_traces(lambda polytope, unit: unit * polytope.shape[0], n=1))
    size(js.FlowPolytope(TAILS, HEADS), 1)
    size(js.FlowPolytope(np.array(TAILS, float), jnp.array(HEADS)), 1)
    with pytest.raises(AssertionError, match="traced"):
        size(js.FlowPolytope(TAILS[::-1], HEADS[::-1]), 1)


@pytest.mark.parametrize(
    ("tails", "heads", "error", "message"),
    [
        ([0, 5, 7, 8, 8], [5, 7, 8, 5, 9], ValueError, "cycle 5 -> 7 -> 8 -> 5"),
        ([0, 1, 1], [1, 1, 2], ValueError, "cycle 1 -> 1"),
        ([0, 1], [1, 0], ValueError, "acyclic"),
        ([4, 1], [2, 2], ValueError, "2 sources: no edge enters the nodes 1, 4"),
        ([0, 0], [1, 2], ValueError, "2 sinks: no edge leaves the nodes 1, 2"),
        ([0, 1], [1], ValueError, r"tails has shape \(2,\), but heads has shape \(1,\)"),
        ([], [], ValueError, "at least one edge"),
        ([[0, 1]], [[1, 2]], ValueError, r"tails must have shape \(edges,\)"),
        ([0], [0.5], ValueError, "heads must hold node numbers"),
        ([-1], [0], ValueError, "not negative"),
        ([0], [np.nan], ValueError, "heads must hold node numbers"),
        (["a"], ["b"], TypeError, "tails must hold node numbers"),
    ],
)
def test_bad_graphs_are_named(tails, heads, error, message):
    with pytest.raises(error, match=message):
        js.FlowPolytope(tails, heads)


def test_a_traced_graph_is_refused():
    with pytest.raises(TypeError, match="tails fixes the structure"):
        jax.jit(js.FlowPolytope)(jnp.array([0]), jnp.array([1]))


def video_graph(keep):
    """Boxes are the first 660 edges. Links join the frames of a video; a node joins two videos."""
    boxes = np.arange(660).reshape(33, 20)
    entries, exits = 6 + 2 * boxes, 7 + 2 * boxes
    edges = [np.stack([entries.ravel(), exits.ravel()])]
    for video, frames in enumerate(np.split(np.arange(33), np.cumsum([8, 7, 7, 4]))):
        edges.append(np.stack(np.broadcast_arrays(video, entries[frames[0]])))
        edges.append(np.stack(np.broadcast_arrays(exits[frames[-1]], video + 1)))
        for frame in frames[:-1]:
            before, after = np.nonzero(keep(frame))
            edges.append(np.stack([exits[frame, before], entries[frame + 1, after]]))
    return np.hstack(edges)


def solve_video(tails, heads):
    shared_path("data/video")
    video = problems.video()

    def fun(x, Q, c):
        return x[:660] @ Q @ x[:660] / 2 + c @ x[:660]

    return video, js.solve(fun, js.FlowPolytope(tails, heads), args=(video.Q, video.c), tol=1e-10)


def test_video_colocalization():
    _, result = solve_video(*video_graph(lambda frame: np.ones((20, 20))))
    assert result.success and result.x.shape == (660 + 28 * 400 + 200,)
    assert_allclose(result.value, problems.VIDEO_OPTIMUM, rtol=0, atol=1e-10)


def test_video_colocalization_with_few_links():
    rng = np.random.default_rng(7)
    tails, heads = video_graph(lambda frame: np.eye(20) + (rng.random((20, 20)) < 0.1))
    video, result = solve_video(tails, heads)

    # Node 5 is the sink, which the equations expect last.
    swap = np.r_[:5, heads.max(), 6 : heads.max(), 5]
    matrix, demand = flow_constraints(swap[tails], swap[heads])
    links = len(tails) - 660
    Q = scipy.sparse.block_diag([np.triu(video.Q), scipy.sparse.csc_array((links, links))], "csc")
    rows = scipy.sparse.vstack([matrix, -scipy.sparse.identity(len(tails))], "csc")
    cones = [clarabel.ZeroConeT(len(demand)), clarabel.NonnegativeConeT(len(tails))]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    limits, c = np.pad(demand, (0, len(tails))), np.pad(video.c, (0, links))
    expected = clarabel.DefaultSolver(Q, c, rows, limits, cones, settings).solve()

    assert result.success and expected.status == clarabel.SolverStatus.Solved
    assert expected.obj_val > problems.VIDEO_OPTIMUM + 1e-4
    assert_allclose(result.value, expected.obj_val, rtol=0, atol=1e-9)
