"""Projections onto Monotone, Permutahedron and ConvexHull, beside scikit-learn and SciPy."""

import numpy as np
import scipy.optimize
from sklearn.isotonic import isotonic_regression

import jaxshadow as js
from benchmarks import harness
from benchmarks.harness import megabytes, milliseconds

BUDGET = 0.5
HEADER = ["jaxshadow", "Peer", "Times as fast", "Largest difference", "Scratch memory", "Compile"]


def isotonic(_, y):
    return isotonic_regression(y)


def soft_ranks(weights, y):
    order, x = np.argsort(y), np.empty_like(y)
    x[order] = y[order] - isotonic_regression(y[order] - np.sort(weights))
    return x


def nearest_mean(vertices, y):
    """Lawson and Hanson's reduction of a least distance to nonnegative least squares."""
    system = np.vstack([(vertices - y).T, np.ones(len(vertices))])
    weights, _ = scipy.optimize.nnls(system, np.eye(len(system))[-1])
    return weights @ vertices / weights.sum()


def time_peer(peer, problems):
    def loop(data, ys):
        return np.array([peer(data, y) for y in np.atleast_2d(ys)])

    return [(loop(*pair), harness.warm_seconds(loop, *pair, budget=BUDGET)) for pair in problems]


def compare(name, peer, build, problems):
    """One row for each of `problems`, which maps a label to the set's data and the points."""
    theirs = harness.isolated(time_peer, peer, list(problems.values()))
    rows = []
    for index, (label, (data, ys)) in enumerate(problems.items()):
        ours = harness.measure(js.project, build(data), ys, budget=BUDGET)
        versus = ["failed", "", ""]
        if theirs is not None:
            answer, seconds = theirs[index]
            difference = np.max(np.abs(ours.output - answer))
            versus = [milliseconds(seconds), f"{seconds / ours.seconds:.2g}", f"{difference:.0e}"]
        costs = [megabytes(ours.scratch_bytes), f"{ours.compile_seconds:.1f} s"]
        rows.append([label, milliseconds(ours.seconds), *versus, *costs])
    return harness.Table(name, [f"`{name}`", *HEADER], rows)


def main():
    random = np.random.default_rng(11)
    shapes = {"256 × 1,000": (256, 1000), "10,000": (10_000,), "100,000": (100_000,)}

    sequences = {
        f"{label}, a noisy ramp": (
            shape[-1],
            np.linspace(0, 5, shape[-1]) + random.normal(size=shape),
        )
        for label, shape in shapes.items()
    }
    sequences["100,000, rising to a deep last entry"] = (100_000, np.r_[np.arange(99_999.0), -1e10])
    yield compare("Monotone", isotonic, js.Monotone, sequences)

    scores = {
        label: (np.linspace(-2, 2, shape[-1]), random.normal(size=shape))
        for label, shape in shapes.items()
    }
    yield compare("Permutahedron", soft_ranks, js.Permutahedron, scores)

    clouds = {}
    for count in (1000, 10_000):
        vertices = random.normal(size=(count, 50))
        clouds[f"{count:,} points in 50 dimensions"] = (vertices, random.normal(size=50))
    clouds["the same, from inside"] = (vertices, 0.2 * random.normal(size=50))
    clouds["the same, a batch of 32"] = (vertices, random.normal(size=(32, 50)))
    yield compare("ConvexHull", nearest_mean, js.ConvexHull, clouds)
