"""The vertices and facets of a set in 2 or 3 dimensions, from its public methods alone."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.spatial

from jaxshadow._geometry.projection import project
from jaxshadow._numerics import tolerances
from jaxshadow._numerics.status import Status
from jaxshadow._sets.base import AbstractPolytope, require_polytope

_BATCH = 64  # Queries go in batches of one size, so that each is compiled once.
_MAX_ROUNDS = 200
_WINDOW = 1.5  # An unbounded set is drawn this many times as far out as its points of interest.
_CLOSE = tolerances.half_precision(np.float32) / 8  # Relative to the picture, in either dtype.


class View:
    """A set whose points are NumPy vectors of 2 or 3 numbers."""

    def __init__(self, polytope: AbstractPolytope, example: Any = None) -> None:
        require_polytope(polytope)
        self.polytope = polytope
        like = polytope._zeros() if example is None else polytope._as_point(example, "x")
        self._leaves, self._structure = jax.tree.flatten(like)
        self.size = sum(leaf.size for leaf in self._leaves)
        if self.size not in (2, 3):
            raise ValueError(
                "Only a set in 2 or 3 dimensions can be drawn, but a point of this "
                f"{type(polytope).__name__} has shape {jax.tree.map(jnp.shape, like)}."
            )

    def vectors(self, points: Any) -> np.ndarray:
        """One row for a point, or for each point of a batch."""
        leaves = zip(jax.tree.leaves(points), self._leaves, strict=True)
        return np.hstack([np.asarray(leaf, float).reshape(-1, like.size) for leaf, like in leaves])

    def best_vertices(self, gradients: np.ndarray) -> np.ndarray:
        return self._query(jax.vmap(self.polytope.lmo), gradients)

    def nearest(self, rows: np.ndarray) -> np.ndarray:
        def batched(points: Any) -> Any:
            nearest, statuses = jax.vmap(lambda y: project(self.polytope, y, True))(points)
            if status := Status(int(statuses.max())):
                raise ValueError(f"The set cannot be drawn. {status.message}")
            return nearest

        return self._query(batched, rows)

    def _query(self, method: Callable[[Any], Any], rows: np.ndarray) -> np.ndarray:
        ends = np.cumsum([leaf.size for leaf in self._leaves])[:-1]
        answers = []
        for first in range(0, len(rows), _BATCH):
            batch = np.resize(rows[first : first + _BATCH], (_BATCH, self.size))
            pieces = zip(np.split(batch, ends, axis=1), self._leaves, strict=True)
            leaves = [piece.reshape(_BATCH, *like.shape) for piece, like in pieces]
            answers.append(self.vectors(method(jax.tree.unflatten(self._structure, leaves))))
        return np.vstack(answers)[: len(rows)]


class Outline(NamedTuple):
    vertices: np.ndarray
    polygons: list[np.ndarray]
    """The facets of a solid, or the set itself if it is flat. Each has its corners in order."""
    edges: np.ndarray
    """Pairs of points. Where an unbounded set is cut off, there are none."""


def outline(view: View, landmarks: np.ndarray | None = None) -> Outline:
    """The whole set if it is bounded, and else its part in a window around the landmarks."""
    axes = np.vstack([np.eye(view.size), -np.eye(view.size)])
    anchor, extremes = view.nearest(np.zeros((1, view.size))), view.best_vertices(axes)
    if np.isfinite(extremes).all():
        return _faces(_grow(view, extremes))

    diagonals = np.array(list(itertools.product([-1.0, 1.0], repeat=view.size)))
    spread = np.random.default_rng(0).normal(size=(_BATCH - len(diagonals), view.size))
    points = [anchor, extremes, view.best_vertices(np.vstack([diagonals, spread]))]
    if landmarks is not None:
        points += [landmarks, view.nearest(landmarks)]
    known = np.vstack(points)
    known = known[np.isfinite(known).all(axis=1)]
    centre, radius = (known.min(axis=0) + known.max(axis=0)) / 2, np.ptp(known, axis=0).max() / 2
    radius = _WINDOW * radius if radius > _CLOSE * np.abs(centre).max() else max(1, *abs(centre))
    shape = _faces(_carve(view, centre + radius * diagonals, radius))
    is_cut = np.abs(shape.edges.mean(axis=1) - centre).max(axis=1) > (1 - _CLOSE) * radius
    return shape._replace(edges=shape.edges[~is_cut])


class _Hull(NamedTuple):
    vertices: np.ndarray
    """In order, if the hull is a polygon."""
    dimension: int
    normals: np.ndarray
    """Outward, for each facet and for both sides of each direction in which the hull is flat."""
    edges: list[tuple[int, int]]


def _hull(points: np.ndarray) -> _Hull:
    centred = points - points.mean(axis=0)
    basis = np.linalg.eigh(centred.T @ centred)[1].T
    is_wide = np.ptp(centred @ basis.T, axis=0) > _resolution(points)
    span, flat = basis[is_wide], basis[~is_wide]
    local = centred @ span.T
    if len(span) < 2:
        ends = [local.argmin(), local.argmax()] if len(span) else [0]
        return _Hull(points[ends], len(span), np.vstack([basis, -basis]), [(0, len(ends) - 1)])
    hull = scipy.spatial.ConvexHull(local)
    number = {index: rank for rank, index in enumerate(hull.vertices)}
    pairs = {pair for row in hull.simplices for pair in itertools.combinations(sorted(row), 2)}
    edges = [(number[first], number[second]) for first, second in sorted(pairs)]
    normals = np.vstack([hull.equations[:, :-1] @ span, flat, -flat])
    return _Hull(points[hull.vertices], len(span), normals, edges)


def _resolution(points: np.ndarray) -> float:
    """Points that are closer than this are the same to the eye, or differ by rounding."""
    rounding = tolerances.rounding(jnp.result_type(float)) * np.abs(points).max()
    return float(_CLOSE * np.ptp(points, axis=0).max() + rounding)


def _grow(view: View, points: np.ndarray) -> np.ndarray:
    """Add the vertex beyond each facet of the hull so far, until there is none."""
    for _ in range(_MAX_ROUNDS):
        hull = _hull(points)
        found = view.best_vertices(-hull.normals)
        gain = np.sum(found * hull.normals, axis=1) - np.max(hull.vertices @ hull.normals.T, axis=0)
        is_new = gain > _resolution(points)
        if not is_new.any():
            break
        points = np.vstack([hull.vertices, found[is_new]])
    return points


def _carve(view: View, corners: np.ndarray, radius: float) -> np.ndarray:
    """Cut each corner that lies outside the set off a window, by the plane at its projection."""
    for _ in range(_MAX_ROUNDS):
        nearest = view.nearest(corners)
        distances = np.linalg.norm(corners - nearest, axis=1)
        farthest = distances.argmax()
        if distances[farthest] <= _CLOSE * radius:
            break
        normal = (corners[farthest] - nearest[farthest]) / distances[farthest]
        hull = _hull(corners)
        corners, heights = hull.vertices, (hull.vertices - nearest[farthest]) @ normal
        heights[np.abs(heights) <= _CLOSE * radius / 4] = 0
        crossings = [
            corners[i] + heights[i] / (heights[i] - heights[j]) * (corners[j] - corners[i])
            for i, j in hull.edges
            if heights[i] * heights[j] < 0
        ]
        corners = np.vstack([corners[heights <= 0], *crossings])
    return corners


def _faces(points: np.ndarray) -> Outline:
    hull, close = _hull(points), _resolution(points)
    if hull.dimension < 2:
        return Outline(hull.vertices, [], hull.vertices[[[0, -1]]])
    polygons = [hull.vertices]
    if hull.dimension == 3:
        # Qhull cuts facets into triangles, and rounding adds slivers within larger facets.
        heights = hull.normals @ hull.vertices.T
        members = {frozenset(np.flatnonzero(row >= row.max() - close)) for row in heights}
        facets = sorted(sorted(one) for one in members if not any(one < two for two in members))
        polygons = [_around(hull.vertices[facet], hull.vertices.mean(axis=0)) for facet in facets]
    sides = [np.stack([corners, np.roll(corners, -1, axis=0)], axis=1) for corners in polygons]
    return Outline(hull.vertices, polygons, np.concatenate(sides))


def _around(corners: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The corners of a facet, anticlockwise as seen from outside."""
    centred = corners - corners.mean(axis=0)
    _, across, along = np.linalg.eigh(centred.T @ centred)[1].T
    across = across * np.sign(np.cross(along, across) @ (corners[0] - inside))
    return corners[np.argsort(np.arctan2(centred @ across, centred @ along))]
