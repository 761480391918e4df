"""Checking and ordering a directed acyclic graph, once, in NumPy."""

from typing import Any, NamedTuple

import numpy as np

from jaxshadow._numerics.inputs import is_traced

# A running sum of many similar terms loses digits, so longer sums are split into stages.
_LONGEST_SUM = 32
_MOST_NAMED = 6


class Stage(NamedTuple):
    """One stage of a sum by node: each term is added into its slot."""

    slots: np.ndarray
    size: int


def as_labels(value: Any, name: str) -> np.ndarray:
    if is_traced(value):
        raise TypeError(
            f"{name} fixes the structure of the graph, so it cannot be traced. Pass a list or a "
            "NumPy array, or build the FlowPolytope outside jit and pass that in."
        )
    labels = np.asarray(value)
    if labels.ndim != 1 or labels.size == 0:
        raise ValueError(
            f"{name} must have shape (edges,), with at least one edge, but has shape "
            f"{labels.shape}."
        )
    if labels.dtype.kind not in "iuf":
        raise TypeError(f"{name} must hold node numbers, but has dtype {labels.dtype}.")
    is_number = np.isfinite(labels) & (labels == np.floor(labels)) & (labels >= 0)
    if not is_number.all():
        raise ValueError(
            f"{name} must hold node numbers, which are whole and not negative, but has the value "
            f"{labels[~is_number][0]}."
        )
    return labels.astype(np.int64)


def renumber(tails: np.ndarray, heads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the nodes from 0 so that every edge goes up. The source is first, the sink last."""
    if tails.shape != heads.shape:
        raise ValueError(f"tails has shape {tails.shape}, but heads has shape {heads.shape}.")
    labels, ends = np.unique(np.concatenate([tails, heads]), return_inverse=True)
    tails, heads = np.split(ends, 2)

    order = _topological_order(tails, heads, len(labels))
    if len(order) < len(labels):
        cycle = labels[_find_cycle(tails, heads, order)]
        cycle = np.roll(cycle, -np.argmin(cycle))
        cycle = np.append(cycle, cycle[0])
        raise ValueError(f"The graph must be acyclic, but has the cycle {_name(cycle, ' -> ')}.")
    for kind, way, others in ("source", "enters", heads), ("sink", "leaves", tails):
        found = np.delete(labels, others)
        if len(found) > 1:
            raise ValueError(
                f"The graph must have one {kind}, but has {len(found)} {kind}s: no edge {way} the "
                f"nodes {_name(found, ', ')}. Join them by edges to one new node."
            )
    rank = np.argsort(order).astype(np.uint32)
    return rank[tails], rank[heads]


def summation_stages(owners: np.ndarray, nodes: int) -> list[Stage]:
    """How to add each term to the node that owns it, with no long running sum."""
    degrees = np.bincount(owners, minlength=nodes)
    if degrees.max() <= _LONGEST_SUM:
        return [Stage(owners.astype(np.uint32), nodes)]
    position = np.argsort(np.argsort(owners, kind="stable")) - _starts(degrees)[owners]
    parts = -(-degrees // _LONGEST_SUM)
    slots = _starts(parts)[owners] + position // _LONGEST_SUM
    later = summation_stages(np.repeat(np.arange(nodes), parts), nodes)
    return [Stage(slots.astype(np.uint32), int(parts.sum())), *later]


def even_flow(tails: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """The unit flow that enters each node equally by all its edges, on a renumbered graph."""
    degrees = np.bincount(heads).tolist()
    through, order = [0.0] * (len(degrees) - 1) + [1.0], np.argsort(heads)[::-1]
    for tail, head in zip(tails[order].tolist(), heads[order].tolist(), strict=True):
        through[tail] += through[head] / degrees[head]
    return np.take(through, heads) / np.take(degrees, heads)


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.cumsum(sizes) - sizes


def _topological_order(tails: np.ndarray, heads: np.ndarray, nodes: int) -> list[int]:
    """Kahn's algorithm. Nodes that lie on a cycle, or behind one, are left out."""
    successors = heads[np.argsort(tails, kind="stable")].tolist()
    bounds = [0, *np.cumsum(np.bincount(tails, minlength=nodes)).tolist()]
    waiting = np.bincount(heads, minlength=nodes).tolist()
    order = [node for node in range(nodes) if not waiting[node]]
    for node in order:
        for successor in successors[bounds[node] : bounds[node + 1]]:
            waiting[successor] -= 1
            if not waiting[successor]:
                order.append(successor)
    return order


def _find_cycle(tails: np.ndarray, heads: np.ndarray, ordered: list[int]) -> list[int]:
    """Each node left out of the order has a predecessor that is too, so going back must repeat."""
    stuck = ~np.isin(tails, ordered)
    predecessor = dict(zip(heads[stuck].tolist(), tails[stuck].tolist(), strict=True))
    node = next(iter(predecessor))
    visited: dict[int, int] = {}
    while node not in visited:
        visited[node] = len(visited)
        node = predecessor[node]
    return list(visited)[visited[node] :][::-1]


def _name(labels: np.ndarray, separator: str) -> str:
    more = ["..."] if len(labels) > _MOST_NAMED else []
    return separator.join([*map(str, labels[:_MOST_NAMED]), *more])
