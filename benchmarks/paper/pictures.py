"""The pictures of the reproduction."""

import io

import matplotlib.pyplot as plt
import numpy as np
import PIL.Image

import jaxshadow as js
from benchmarks.paper import scaled_simplex
from benchmarks.paper.experiments import ACCELERATED, PUBLISHED

STYLE = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}
COLORS = {
    "Frank-Wolfe": "#999999",
    "Away steps": "#E69F00",
    "Pairwise steps": "#D55E00",
    "DICG": "#CC79A7",
    "Projected gradient": "#8C6D31",
    "Shadow-Walk": "#009E73",
    PUBLISHED: "#0072B2",
    "Shadow-CG²": "#56B4E9",
    ACCELERATED: "#000000",
}


def as_png(figure, dpi=100):
    """The figure as a small file, with a palette. It is closed."""
    full, small = io.BytesIO(), io.BytesIO()
    figure.savefig(full, dpi=dpi)
    plt.close(figure)
    image = PIL.Image.open(full).convert("RGB").quantize(256, PIL.Image.Quantize.MAXCOVERAGE)
    image.save(small, "png", optimize=True)
    return small.getvalue()


@plt.rc_context(STYLE)
def gaps(experiment, runs):
    figure, (by_steps, by_time) = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True)
    by_steps.set_prop_cycle(color=[COLORS[name] for name in runs])
    js.plot.history([run.result for run in runs.values()], ax=by_steps)
    for line in by_steps.lines:
        line.set_linewidth(1)
    for name, run in runs.items():
        times = 1e3 * np.array(list(run.seconds.values()))
        by_time.plot(times, list(run.seconds), ".-", color=COLORS[name], label=name)
    by_steps.set_xscale("symlog", linthresh=1, linscale=0.3)
    by_steps.set(xlim=(0, None), ylim=(experiment.gaps[1] / 3, None))
    by_time.set(xscale="log", xlabel="milliseconds for a solve to this gap")
    figure.legend(loc="outside right center")
    figure.suptitle(experiment.title)
    return as_png(figure)


@plt.rc_context(STYLE)
def counts(experiment, runs):
    figure, (calls, *totals) = plt.subplots(1, 3, figsize=(10, 3))
    results = [run.result for run in runs.values()]
    for name, result in zip(runs, results, strict=True):
        each = np.diff(result.history.counts.shadow_calls[: result.steps + 1])
        steps = np.arange(1, result.steps + 1)
        calls.plot(steps, each, drawstyle="steps-mid", color=COLORS[name], lw=1.2, label=name)
    calls.set(xlabel="steps", ylabel="shadow calls in the step")
    calls.set_yscale("symlog", linthresh=2)
    calls.set_yticks(ticks := [0, 1, 2, 10, 100], map(str, ticks))
    for ax, quantity in zip(totals, ["shadow_steps", "in_face_steps"], strict=True):
        ax.set_prop_cycle(color=[COLORS[name] for name in runs])
        js.plot.history(results, quantity, ax=ax)
        ax.yaxis.get_major_locator().set_params(integer=True)
    totals[0].set_ylabel("shadow steps so far")
    totals[1].set(ylabel="in-face steps so far", ylim=(-0.1, max(totals[1].get_ylim()[1], 2)))
    figure.legend(loc="outside upper center", ncols=3, title=experiment.title)
    return as_png(figure)


@plt.rc_context(STYLE)
def growth(medians):
    figure, ax = plt.subplots(figsize=(8, 3.4))
    for (name, scale), steps in medians.items():
        style = "o-" if scale == 1 else "x--"
        ax.loglog(
            scaled_simplex.SIZES, steps, style, color=COLORS[name], label=f"{name}, M = {scale}"
        )
    ax.set_xticks(scaled_simplex.SIZES, map(str, scaled_simplex.SIZES))
    ax.set_xticks([], minor=True)
    ax.set(xlabel="n", ylabel=f"steps to a gap of {scaled_simplex.GAP:g}", title="Scaled simplex")
    figure.legend(loc="outside right center")
    return as_png(figure)
