"""A set, its projection curve, and the directions of descent at a point."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.patches import FancyArrowPatch
from mpl_toolkits.mplot3d import art3d, proj3d

from jaxshadow._geometry.curve import Curve, projection_curve
from jaxshadow._geometry.shadows import in_face_shadow, shadow
from jaxshadow._numerics import tolerances
from jaxshadow._numerics.status import Status
from jaxshadow._sets.base import AbstractPolytope
from jaxshadow.plot._outline import Outline, View, outline

# Okabe and Ito's colours, which stay distinct to colour-blind eyes.
_KINDS = {
    Curve.SHADOW: ("shadow", "#0072B2"),
    Curve.IN_FACE: ("in-face", "#009E73"),
    Curve.GENERAL: ("general", "#CC79A7"),
    Curve.PLATEAU: ("plateau", "#E69F00"),
}
_FRANK_WOLFE, _INK, _EDGE, _FILL = "#D55E00", "#22303C", "#7C8B99", "#C9D7E4"
_ARROW = 0.3  # The length of −w by default, as a share of the picture.
_SET = "jaxshadow set"


def polytope(polytope: AbstractPolytope, *, ax: Axes | None = None) -> Axes:
    """Draw a set in 2 or 3 dimensions. An unbounded one is cut off, with no edge at the cut.

    Args:
        polytope: a set whose points have 2 or 3 entries.
        ax: where to draw; by default a new figure.

    >>> js.plot.polytope(js.L1Ball(3)).name
    '3d'
    """
    view = View(polytope)
    shape = outline(view)
    return _draw_set(_axes(ax, view), shape)


def curve(polytope: AbstractPolytope, x: Any, w: Any, *, ax: Axes | None = None) -> Axes:
    """Draw λ ↦ project(polytope, x − λw), with each segment in the colour of its kind.

    A plateau is a ring, and a last segment without an end is dashed. The set is drawn too,
    unless `ax` already shows one.

    Args:
        polytope: a set whose points have 2 or 3 entries.
        x: one point. The curve starts at its projection.
        w: the gradient: motion is along `-w`.
        ax: where to draw; by default a new figure.

    >>> ax = js.plot.curve(js.Box([0, 0], [1, 1]), [0.2, 0.0], [-2.0, -1.0])
    >>> ax.get_legend_handles_labels()[1]
    ['shadow segment', 'plateau']
    """
    view = View(polytope, x)
    traced = projection_curve(polytope, x, w)
    if status := Status(int(traced.status)):
        raise ValueError(f"The curve cannot be drawn. {status.message}")
    points = view.vectors(traced.points)[: int(traced.count)]
    onward = view.vectors(traced.final_direction)[0]
    ends = np.vstack([points[1:], points[-1] + onward * _ARROW * _stretch(points, onward)])
    ax = _with_set(ax, view, np.vstack([points, ends]))

    for start, end, kind in zip(points, ends, traced.kinds.tolist(), strict=False):
        name, color = _KINDS[kind]
        if kind == Curve.PLATEAU:
            ring = dict(marker="o", markersize=12, markeredgewidth=2, markerfacecolor="none")
            ax.plot(*start[:, None], color=color, ls="", zorder=4, label=_once(ax, name), **ring)
        else:
            style = "--" if np.array_equal(start, points[-1]) else "-"
            label = _once(ax, f"{name} segment")
            ax.plot(*np.stack([start, end]).T, style, color=color, lw=3, zorder=3, label=label)
    ax.plot(*points.T, "o", color=_INK, markersize=4, zorder=6)
    return ax


def directions(
    polytope: AbstractPolytope,
    x: Any,
    w: Any,
    *,
    ax: Axes | None = None,
    scale: float | None = None,
) -> Axes:
    """Draw −w at `x`, with its shadow, its in-face shadow and the Frank-Wolfe direction.

    A direction that is 0 or does not exist is left out. The set is drawn too, unless `ax` already
    shows one.

    Args:
        polytope: a set whose points have 2 or 3 entries.
        x: a point of it.
        w: the gradient.
        ax: where to draw; by default a new figure.
        scale: the factor on the first three arrows, which by default fits them to the picture. The
            Frank-Wolfe direction ends on its vertex.

    >>> ax = js.plot.directions(js.Box([0, 0], [1, 1]), [0.5, 0.0], [-2.0, -1.0])
    >>> ax.get_legend_handles_labels()[1]
    ['−w', 'Frank-Wolfe direction', 'shadow', 'in-face shadow']
    """
    view = View(polytope, x)
    steepest = view.vectors(shadow(polytope, x, w))[0]
    if not np.isfinite(steepest).all():
        raise ValueError("x must lie in the set, and w must be finite. Try project(polytope, x).")
    within = view.vectors(in_face_shadow(polytope, x, w))[0]
    start, gradient = (view.vectors(polytope._as_point(v, "x"))[0] for v in (x, w))
    ax = _with_set(ax, view, start[None])

    limits = np.array([getattr(ax, f"get_{axis}lim")() for axis in "xyz"[: view.size]]).T
    scale = _ARROW * _stretch(limits, gradient) if scale is None else scale
    arrows = [
        ("−w", _INK, 1.2, -scale * gradient),
        ("Frank-Wolfe direction", _FRANK_WOLFE, 1.6, view.best_vertices(gradient[None])[0] - start),
        # The shadow is the wider, so that it shows under an in-face shadow that equals it.
        ("shadow", _KINDS[Curve.SHADOW][1], 2.8, scale * steepest),
        ("in-face shadow", _KINDS[Curve.IN_FACE][1], 1.6, scale * within),
    ]
    visible = tolerances.half_precision(np.float32) * np.ptp(limits, axis=0).max()
    for label, color, width, arrow in arrows:
        if visible < np.abs(arrow).max() < np.inf:
            ends = np.stack([start, start + arrow])
            ax.add_artist(_Arrow(ends, color=color, lw=width))
            # A gap keeps this line from showing. It serves the legend and the limits.
            gapped = np.insert(ends, 1, np.nan, axis=0)
            ax.plot(*gapped.T, color=color, lw=width, label=_once(ax, label))
    ax.plot(*start[:, None], "o", color=_INK, markersize=6, zorder=6)
    return ax


class _Arrow(FancyArrowPatch):
    """An arrow between two points of the data, which follows 3-D axes as they turn."""

    def __init__(self, ends: np.ndarray, **style: Any) -> None:
        head = dict(arrowstyle="-|>", mutation_scale=16, shrinkA=0, shrinkB=0)
        super().__init__(ends[0, :2], ends[1, :2], zorder=5, **head, **style)  # type: ignore[arg-type]
        self._ends = ends

    def do_3d_projection(self) -> float:
        across, up, depth = proj3d.proj_transform(*self._ends.T, self.axes.M)  # type: ignore[union-attr]
        self.set_positions(*zip(across, up, strict=True))
        return float(np.min(depth))


def _axes(ax: Any, view: View) -> Any:
    if ax is None:
        ax = plt.figure(layout="constrained").add_subplot(
            projection="3d" if view.size == 3 else None
        )
    if (ax.name == "3d") != (view.size == 3):
        raise ValueError(
            f"The set's points have {view.size} entries, so ax must be made "
            f"{'with' if view.size == 3 else 'without'} projection='3d'."
        )
    return ax


def _with_set(ax: Any, view: View, landmarks: np.ndarray) -> Any:
    ax = _axes(ax, view)
    if any(collection.get_gid() == _SET for collection in ax.collections):
        return ax
    return _draw_set(ax, outline(view, landmarks))


def _draw_set(ax: Any, shape: Outline) -> Axes:
    low, high = shape.vertices.min(axis=0), shape.vertices.max(axis=0)
    fill = dict(facecolors=_FILL, edgecolors="none", zorder=1)
    stroke = dict(colors=_EDGE, linewidths=1.2, zorder=2, gid=_SET)
    if ax.name == "3d":
        # What is drawn later stays in front, and the set is clear enough to show what is behind.
        ax.computed_zorder = False
        if shape.polygons:
            ax.add_collection3d(art3d.Poly3DCollection(shape.polygons, alpha=0.3, **fill))
        ax.add_collection(art3d.Line3DCollection(shape.edges, **stroke), autolim=False)
        radius = (high - low).max() / 2 or 1
        ax.auto_scale_xyz(*np.stack([(low + high) / 2 - radius, (low + high) / 2 + radius]).T)
        ax.set_box_aspect((1, 1, 1))
    else:
        ax.add_collection(PolyCollection(shape.polygons, alpha=0.5, **fill))  # type: ignore[arg-type]
        ax.add_collection(LineCollection(shape.edges, **stroke))  # type: ignore[arg-type]
        ax.update_datalim([low, high])
        ax.autoscale_view()
        ax.set_aspect("equal", adjustable="datalim")
    if len(shape.vertices) == 1:
        ax.plot(*shape.vertices.T, "o", color=_EDGE)
    return ax


def _stretch(points: np.ndarray, vector: np.ndarray) -> float:
    """The factor that makes a vector as long as some points are wide, or of length 1."""
    return float((np.ptp(points, axis=0).max() or 1) / (np.linalg.norm(vector) or 1))


def _once(ax: Axes, label: str) -> str | None:
    """The label, unless the legend has it already."""
    return None if label in ax.get_legend_handles_labels()[1] else label
