"""100,000 problems in random units, each with a planted answer: how often `solve` is wrong."""

import jax
import numpy as np

from benchmarks import rescaled
from benchmarks.harness import ROOT, Table

BATCH = 250
# The number of variables, the number of problems, and whether the objective is a `LeastSquares`.
SIMPLE = [(6, 8000, False), (24, 2000, False), (12, 1500, True)]
GENERAL = [(8, 4000, False)]


class Counts(Table):
    def write(self):
        super().write(ROOT / "docs" / "precision.md")


def outcomes(name, n, count, structured, dtype):
    """Each problem's success, and its error as a multiple of what a success may have."""
    losses = ["squares"] if structured else rescaled.SETS[name][2]
    solve = rescaled.solver(name, losses, n, structured)
    for seed in range(count // BATCH):
        problems, which = rescaled.batch([n, seed], name, losses, BATCH, n, dtype)
        result = jax.device_get(solve(problems, which))
        yield result.success, rescaled.errors(problems, which, losses, result.x)


def count(name, dtype):
    with jax.enable_x64(dtype is np.float64):
        kinds = GENERAL if name == "Polytope" else SIMPLE
        success, errors = np.hstack([o for kind in kinds for o in outcomes(name, *kind, dtype)])
    errors = errors[success == 1]
    wrong, failed = np.sum(~(errors <= 1)), np.sum(success == 0)
    return [f"`{name}`", dtype.__name__, f"{len(success):,}", wrong, failed, f"{errors.max():.1g}"]


def main():
    rows = [count(name, dtype) for name in rescaled.SETS for dtype in (np.float32, np.float64)]
    header = ["Set", "Dtype", "Problems", "False successes", "Failures", "Worst error / promise"]
    yield Counts("units", header, rows)
