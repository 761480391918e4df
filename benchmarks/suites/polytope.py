"""Projection onto a general polytope, against a Python loop over DAQP's C solver."""

import time

import jax
import numpy as np

import jaxshadow as js
from benchmarks import harness, problems

# The problem's function and arguments, and how many of its points DAQP is timed on.
WORKLOADS = [
    (problems.layer, (), 256),
    (problems.tall_layer, (), 256),
    (problems.layer, (1,), 1),
    (problems.tall_layer, (1,), 1),
    (problems.tall_layer, (1, 10, 100_000), 1),
    (problems.layer, (1024, 1000, 500, 500), 4),
]


def project(G, h, E, f, points):
    def one(f, y):
        return js.project(js.Polytope(G, h, E, f), y)

    return one(f[0], points[0]) if len(points) == 1 else jax.vmap(one)(f, points)


def daqp_loop(make, arguments, count):
    """The first `count` projections, and the time for all of them at that pace."""
    import daqp

    layer = make(*arguments)
    rows, identity = np.vstack([layer.G, layer.E]), np.eye(layer.G.shape[1])
    sense = np.repeat([0, 5], [len(layer.G), len(layer.E)]).astype(np.int32)  # 5 is an equality.
    sides = [(np.r_[layer.h, f], np.r_[np.full(len(layer.h), -1e30), f]) for f in layer.f[:count]]

    times = []
    while len(times) < 3 or sum(times) < 1.5:
        start = time.perf_counter()
        points = [
            daqp.solve(identity, -y, rows, upper, lower, sense, primal_tol=1e-12)[0]
            for y, (upper, lower) in zip(layer.points, sides, strict=False)
        ]
        times.append(time.perf_counter() - start)
    return np.array(points), np.median(times) * len(layer.points) / count


def compare(make, arguments, count):
    layer = make(*arguments)
    ours = harness.measure(project, layer.G, layer.h, layer.E, layer.f, layer.points)
    found = np.reshape(ours.output, layer.points.shape)
    assert np.isfinite(found).all()
    versus = ["failed", "", ""]
    if peer := harness.isolated(daqp_loop, make, arguments, count):
        points, seconds = peer
        sample = "" if count == len(found) else f" (from {count} points)"
        versus = [
            harness.milliseconds(seconds) + sample,
            f"{seconds / ours.seconds:.3g}×",
            f"{np.abs(found[:count] - points).max():.0e}",
        ]
    return [
        f"`{make.__name__}({', '.join(map(str, arguments))})`",
        harness.milliseconds(ours.seconds),
        *versus,
        harness.megabytes(ours.scratch_bytes),
        f"{ours.compile_seconds:.1f} s",
    ]


def main():
    yield harness.Table(
        "polytope",
        ["Problem", "`project`", "DAQP loop", "Speed-up", "Difference", "Memory", "Compile"],
        [compare(*workload) for workload in WORKLOADS],
    )
