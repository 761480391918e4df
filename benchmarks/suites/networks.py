"""Flows and transport plans, at full size and a tenth of it, beside Clarabel, jaxopt and SciPy."""

import time

import jax
import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.csgraph

import jaxshadow as js
from benchmarks import problems
from benchmarks.harness import Table, isolated, measure, megabytes, milliseconds, warm_seconds

BUDGET = 0.4


def layered(layers, width):
    """Tails and heads of a graph whose consecutive layers are fully linked."""
    nodes = 1 + np.arange(layers * width).reshape(layers, width)
    tails = np.r_[np.zeros(width, int), np.repeat(nodes[:-1], width), nodes[-1]]
    heads = np.r_[nodes[0], np.tile(nodes[1:], width).ravel(), np.full(width, nodes.size + 1)]
    return tails, heads


def grid(side):
    nodes = np.arange(side * side).reshape(side, side)
    tails = np.r_[nodes[:-1].ravel(), nodes[:, :-1].ravel()]
    return tails, np.r_[nodes[1:].ravel(), nodes[:, 1:].ravel()]


def chain_with_skips(nodes, edges, span, seed=0):
    """A path through all nodes, and random edges that go up to `span` nodes ahead."""
    random = np.random.default_rng(seed)
    tails = random.integers(0, nodes - 1, edges - nodes + 1)
    heads = tails + 1 + random.integers(0, np.minimum(span, nodes - 1 - tails))
    return np.r_[np.arange(nodes - 1), tails], np.r_[np.arange(1, nodes), heads]


GRAPHS = {
    "26 layers of 20": lambda: layered(26, 20),
    "251 layers of 20": lambda: layered(251, 20),
    "11 layers of 100": lambda: layered(11, 100),
    "25,000 layers of 2": lambda: layered(25_000, 2),
    "grid, 224 × 224": lambda: grid(224),
}


def flow_constraints(tails, heads):
    """The sparse equations of a unit flow from node 0 to the last node, less the source's."""
    edges = np.arange(len(tails))
    signs = np.repeat([1.0, -1.0], len(tails))
    matrix = scipy.sparse.csc_array((signs, (np.r_[heads, tails], np.r_[edges, edges])))[1:]
    return matrix, np.r_[np.zeros(matrix.shape[0] - 1), 1]


def clarabel_flow(tails, heads, y):
    import clarabel

    matrix, demand = flow_constraints(tails, heads)
    identity = scipy.sparse.identity(len(y), format="csc")
    rows, limits = scipy.sparse.vstack([matrix, -identity], "csc"), np.r_[demand, 0 * y]
    cones = [clarabel.ZeroConeT(len(demand)), clarabel.NonnegativeConeT(len(y))]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    times = []
    while sum(times) < BUDGET:
        start = time.perf_counter()
        solution = clarabel.DefaultSolver(identity, -y, rows, limits, cones, settings).solve()
        times.append(time.perf_counter() - start)
    return np.array(solution.x), min(times)


def flow_gap(tails, heads, x, y):
    """The Frank-Wolfe gap of x as the projection of y, by SciPy's shortest paths."""
    # Along any path the heads less the tails have one sum, so this only makes the costs positive.
    costs = x - y + (1 + np.abs(x - y).max()) * (heads - tails)
    graph = scipy.sparse.csr_array((costs, (tails, heads)), shape=(heads.max() + 1,) * 2)
    predecessors = scipy.sparse.csgraph.dijkstra(graph, indices=0, return_predecessors=True)[1]
    on_path, node = np.zeros(len(predecessors), bool), heads.max()
    while node > 0:
        on_path[node], node = True, predecessors[node]
    return np.sum((x - y) * (x - (on_path[heads] & (predecessors[heads] == tails))))


def flow_rows():
    for name, build in GRAPHS.items():
        tails, heads = build()
        y = np.random.default_rng(0).standard_normal(len(tails))
        start = time.perf_counter()
        polytope = js.FlowPolytope(tails, heads)
        building = time.perf_counter() - start
        ours = measure(js.project, polytope, y, budget=BUDGET)
        peer = isolated(clarabel_flow, tails, heads, y, timeout=60)
        matrix, demand = flow_constraints(tails, heads)
        yield [
            name,
            f"{len(tails):,}",
            milliseconds(ours.seconds),
            milliseconds(peer[1]) if peer else "failed",
            f"{peer[1] / ours.seconds:.1f}×" if peer else "",
            f"{abs(flow_gap(tails, heads, ours.output, y)):.0e}",
            f"{abs(flow_gap(tails, heads, peer[0], y)):.0e}" if peer else "",
            f"{np.abs(matrix @ ours.output - demand).max():.0e}",
            milliseconds(measure(js.FlowPolytope.lmo, polytope, y, budget=BUDGET / 4).seconds),
            megabytes(ours.scratch_bytes),
            f"{building + ours.compile_seconds:.1f} s",
        ]


def jaxopt_birkhoff(y):
    from jaxopt.projection import projection_birkhoff

    return measure(projection_birkhoff, y, budget=BUDGET)


def scipy_assignment(w):
    return warm_seconds(scipy.optimize.linear_sum_assignment, w, budget=BUDGET / 4)


def marginal_error(x, rows=1, columns=1):
    return f"{max(np.abs(x.sum(1) - rows).max(), np.abs(x.sum(0) - columns).max()):.0e}"


def birkhoff_rows():
    for n in 50, 100, 500:
        polytope, y = js.Birkhoff(n), problems.scores(n)
        ours = measure(js.project, polytope, y, budget=BUDGET)
        peer = isolated(jaxopt_birkhoff, y, timeout=60)
        assignment = isolated(scipy_assignment, y)
        yield [
            n,
            milliseconds(ours.seconds),
            milliseconds(peer.seconds) if peer else "failed",
            f"{peer.seconds / ours.seconds:.1f}×" if peer else "",
            marginal_error(ours.output),
            marginal_error(peer.output) if peer else "",
            milliseconds(measure(js.Birkhoff.lmo, polytope, y, budget=BUDGET / 4).seconds),
            milliseconds(assignment) if assignment else "failed",
            megabytes(ours.scratch_bytes),
            f"{ours.compile_seconds:.1f} s",
        ]


def transport_rows():
    """Random marginals, and squared distances between points in the plane as the costs."""
    for n in 50, 500:
        random = np.random.default_rng(0)
        rows, columns = random.dirichlet(np.ones(n), 2)
        sources, targets = random.random((2, n, 2))
        costs = np.sum((sources[:, None] - targets) ** 2, axis=2)
        polytope = js.Transport(rows, columns)
        lmo = measure(js.Transport.lmo, polytope, costs, budget=BUDGET / 4)
        for scale in 1, 1e9:
            ours = measure(js.project, polytope, -scale * costs, budget=BUDGET)
            yield [
                f"{n} × {n}",
                f"−{scale:g} × costs",
                milliseconds(ours.seconds),
                marginal_error(ours.output, rows, columns),
                milliseconds(lmo.seconds),
                megabytes(ours.scratch_bytes),
            ]
        jax.clear_caches()


def main():
    header = ["Graph", "Edges", "`project`", "Clarabel", "Speed-up", "Gap", "Clarabel's gap"]
    header += ["Violation", "`lmo`", "Memory", "Build and compile"]
    yield Table("flows", header, list(flow_rows()))
    header = ["n", "`project`", "jaxopt", "Speed-up", "Marginals off by", "jaxopt's off by"]
    header += ["`lmo`", "SciPy's assignment", "Memory", "Compile"]
    yield Table("birkhoff", header, list(birkhoff_rows()))
    header = ["Size", "Point", "`project`", "Marginals off by", "`lmo`", "Memory"]
    yield Table("transport", header, list(transport_rows()))
