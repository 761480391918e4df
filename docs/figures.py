"""Draw the pictures of the README and docs/method.md, and measure that page's table.

Run `python -m docs.figures` in a checkout. `python -m benchmarks paper --write` draws the others.
"""

import itertools

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxshadow as js
from benchmarks import harness
from benchmarks.paper.pictures import STYLE, as_png

DOCS = harness.ROOT / "docs"
GREY, BLUE, ORANGE = "#7C8B99", "#0072B2", "#D55E00"


def polyhedron(A, b, rows=14):
    """{x : Ax ≤ b}, padded with rows that never bind, so that one compile serves many sets."""
    spare = rows - len(b)
    return js.Polytope(np.pad(A, [(0, spare), (0, 0)]), np.r_[b, np.full(spare, np.inf)])


def banner():
    figure = plt.figure(figsize=(11, 4.2), layout="none")
    plane = figure.add_axes((0.01, 0.1, 0.58, 0.88))
    across = [0, 2.4, 5, 6.6, 7, 6, 3.8, 1.2, -0.3]
    corners = np.c_[across, [0, -0.55, -0.4, 0.6, 1.8, 3, 3.4, 2.8, 1.4]]
    normals = (np.roll(corners, -1, axis=0) - corners) @ [[0, -1], [1, 0]]
    polygon = polyhedron(normals, np.sum(normals * corners, axis=1))
    x, w = (corners[0] + corners[-1]) / 2, np.array([-1, 0.3])
    js.plot.curve(polygon, x, w, ax=plane)
    js.plot.directions(polygon, x, w, ax=plane, scale=1.35)
    plane.set_axis_off()

    space = figure.add_axes((0.58, 0.02, 0.42, 1.0), projection="3d")
    signs = list(itertools.product([1, -1], repeat=3))
    solid = polyhedron(np.vstack([np.eye(3), -np.eye(3), signs]), np.r_[[2] * 6, [3] * 8])
    js.plot.curve(solid, [-0.5, -1.0, 1.5], [1.0, 5.0, 2.0], ax=space)
    space.set_axis_off()
    space.set_box_aspect((1, 1, 1), zoom=1.4)
    space.view_init(7, -108)

    handles = {}
    for ax in (plane, space):
        handles |= {line.get_label(): line for line in ax.get_legend_handles_labels()[0]}
    figure.legend(
        handles.values(), handles, loc="lower center", ncols=len(handles), columnspacing=1.2
    )
    return figure


def correction():
    A = np.vstack([[2, -1, -1], np.eye(3), -np.eye(3)])
    polytope, w = polyhedron(A, [3, 4, 4, 4, 0, 0, 0]), np.array([-3.0, 1.0, 0.0])
    figure = plt.figure(figsize=(7.5, 4.2))
    ax = js.plot.curve(polytope, np.zeros(3), w, ax=figure.add_subplot(projection="3d"))
    vertex = np.array([1.5, 0, 0])
    along = np.stack([vertex, vertex + 2.4 * js.shadow(polytope, vertex, w)])
    ax.plot(*along.T, ":", color=BLUE, lw=2, label="shadow at (1.5, 0, 0)")
    ax.set(
        xlabel="x₁", ylabel="x₂", zlabel="x₃", xticks=[0, 2, 4], yticks=[0, 2, 4], zticks=[0, 2, 4]
    )
    ax.grid(False)
    ax.view_init(14, -32)
    figure.legend(loc="outside right center")
    return figure


def flows():
    target = jnp.array([0.75, 0.55, -0.3])
    weights = jnp.array([1.0, 2.0, 6.0])
    starts = [
        [0.04, 0.06, 0.9],
        [0.3, 0.05, 0.65],
        [0.65, 0.05, 0.3],
        [0.04, 0.4, 0.56],
        [0.04, 0.76, 0.2],
    ]
    corners = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])
    times = np.r_[0, np.geomspace(1e-3, 30, 300)]

    def fun(x):
        return weights @ (x - target) ** 2 / 2

    figure, axes = plt.subplots(1, 2, figsize=(8, 3.4))
    metrics = [("Euclidean", None, BLUE), ("Entropy", lambda x: x @ jnp.log(x), ORANGE)]
    for ax, (title, mirror_map, color) in zip(axes, metrics, strict=True):
        ax.fill(*corners.T, facecolor="#E4EBF1", edgecolor=GREY)
        for x0 in starts:
            path = js.shadow_flow(fun, js.Simplex(3), x0, times, (), mirror_map).points @ corners
            ax.plot(*path.T, "o-", color=color, markevery=[0], markersize=4)
        ax.plot(*path[-1], "*", color="black", markersize=11)
        ax.set(title=title, aspect="equal")
        ax.set_axis_off()
    return figure


def breakpoints(dimensions=(5, 20), sizes=(40, 80, 160, 320), samples=40):
    random, rows = np.random.default_rng(0), []
    for n, m in itertools.product(dimensions, sizes):
        counts, general = [], 0
        for _ in range(samples):
            normals = random.standard_normal((m, n))
            normals /= np.linalg.norm(normals, axis=1)[:, None]
            polytope = polyhedron(normals, random.uniform(0.5, 1.5, m), rows=sizes[-1])
            curve = js.projection_curve(polytope, np.zeros(n), random.standard_normal(n))
            if status := js.Status(int(curve.status)):
                raise RuntimeError(status.message)
            counts.append(int(curve.count) - 1)
            general += js.Curve.GENERAL in curve.kinds.tolist()
        share = f"{general} of {samples}"
        rows.append(
            [n, m, f"{np.mean(counts):.1f}", max(counts), f"{np.mean(counts) / m:.2f}", share]
        )
    header = ["n", "m", "Mean", "Most", "Mean / m", "Curves with a general segment"]
    return harness.Table("breakpoints", header, rows)


def main():
    with plt.rc_context(STYLE):
        for name, draw, dpi in [
            ("curve", banner, 140),
            ("correction", correction, 100),
            ("flow", flows, 100),
        ]:
            (DOCS / "images" / f"{name}.png").write_bytes(as_png(draw(), dpi))
    breakpoints().write(DOCS / "method.md")


if __name__ == "__main__":
    main()
