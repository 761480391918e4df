"""The paper's computations. Pictures go to build/paper, and with --write to the docs as well."""

import sys
from typing import NamedTuple

import numpy as np

from benchmarks import harness, problems
from benchmarks.paper import experiments, pictures, scaled_simplex

DOCS, OUTPUT = harness.ROOT / "docs", harness.ROOT / "build" / "paper"


class Finding(NamedTuple):
    """A table of docs/reproduction.md, with the picture of the same name."""

    table: harness.Table
    picture: bytes

    @property
    def name(self):
        return self.table.name

    def markdown(self):
        return self.table.markdown()

    def write(self):
        self.table.write(DOCS / "reproduction.md")
        (DOCS / "images" / f"{self.name}.png").write_bytes(self.picture)


def main():
    OUTPUT.mkdir(parents=True, exist_ok=True)
    for finding in findings():
        (OUTPUT / f"{finding.name}.png").write_bytes(finding.picture)
        yield finding
    print(f"The pictures are in {OUTPUT}.")


def findings():
    chosen = [experiments.lasso(lifted=True), experiments.lasso(lifted=False)]
    if problems.VIDEO_FILE.exists():
        chosen.insert(0, experiments.video())
    else:
        print(f"Video is left out: {problems.VIDEO_FILE} is missing.", file=sys.stderr)
    for experiment in chosen:
        yield compare(experiment)
        yield count(experiment)
    yield grow()


def compare(experiment):
    solvers = experiments.solvers(experiment)
    runs = {name: experiments.run(experiment, solver) for name, solver in solvers.items()}
    header = [f"{what} to {_power(gap)}" for gap in experiment.gaps for what in ("Steps", "Time")]
    rows = [
        [name, *(cell for gap in experiment.gaps for cell in _cost(run, gap))]
        for name, run in runs.items()
    ]
    table = harness.Table(experiment.name, ["Solver", *header], rows)
    return Finding(table, pictures.gaps(experiment, runs))


def count(experiment):
    solvers, gap = experiments.tracing_solvers(experiment, walk=True), experiment.gaps[1]
    runs = {name: experiments.run(experiment, solver, [gap]) for name, solver in solvers.items()}
    rows = []
    for name, run in runs.items():
        totals, (steps, time) = run.result.counts, _cost(run, gap)
        longest = np.diff(run.result.history.counts.shadow_steps).max()
        events = totals.frank_wolfe_steps, totals.shadow_calls, totals.shadow_steps
        rows.append([name, steps, *events, totals.in_face_steps, longest, time])
    header = ["Solver", f"Steps to {_power(gap)}", "Frank-Wolfe steps", "Shadow calls"]
    header += ["Shadow segments", "In-face segments", "Most segments in a step", "Time, walking"]
    table = harness.Table(f"{experiment.name}-counts", header, rows)
    return Finding(table, pictures.counts(experiment, runs))


def grow():
    medians = scaled_simplex.median_steps()
    header = ["Solver", "M", *(f"n = {n}" for n in scaled_simplex.SIZES)]
    rows = [
        [name, scale, *(f"{int(one):,}" if np.isfinite(one) else "not reached" for one in steps)]
        for (name, scale), steps in sorted(medians.items())
    ]
    return Finding(harness.Table("scaled-simplex", header, rows), pictures.growth(medians))


def _cost(run, gap):
    steps = experiments.steps_to(run.result, gap)
    if steps is None:
        return f"over {run.result.steps:,}", "–"
    return f"{steps:,}", harness.milliseconds(run.seconds[gap])


def _power(gap):
    return f"1e{round(np.log10(gap))}"
