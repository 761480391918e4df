"""An order of elimination with little fill and a shallow tree.

Each round eliminates an independent set of nodes of low degree, so a chain shrinks by a constant
share, where strict minimum degree would take it from its ends. Nodes with the same neighbours are
merged first, and leave together as a supernode.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

_TOLERANCE = 2  # A pivot's degree may be this many times the least: a chain's, beside its end's.
_DENSE = 1 / 3  # Once every node meets this share of the rest, they will all meet soon.
# A graph that has grown to this many edges, and this many times its first size, is filling in.
_MOST_EDGES = 6_000_000
_MOST_GROWTH = 3


class Supernodes(NamedTuple):
    """Runs of pivots that share their structure, in the order of their elimination."""

    nodes: np.ndarray
    """The node at each position of the order."""
    widths: np.ndarray
    fronts: sp.csr_array
    """For each supernode, the sorted positions of its pivots and of all that they update."""

    @property
    def heights(self) -> np.ndarray:
        return np.diff(self.fronts.indptr).astype(np.int64)

    @property
    def entries(self) -> np.ndarray:
        """The number that each has in the factor."""
        return self.widths * self.heights - self.widths * (self.widths - 1) // 2

    @property
    def parents(self) -> np.ndarray:
        """In the elimination tree. That of a root is the number of supernodes."""
        owners = np.repeat(np.arange(len(self.widths)), self.widths)
        first = self.fronts.indices.take(self.fronts.indptr[:-1] + self.widths, mode="clip")
        return np.where(self.heights > self.widths, owners[first], len(self.widths))


def order(size: int, rows: np.ndarray, columns: np.ndarray) -> Supernodes:
    """The supernodes of a symmetric matrix with these entries, and a full diagonal."""
    graph = incidence(rows, columns, (size, size))
    members = sp.eye_array(size, dtype=bool, format="csr")
    graph = graph + graph.T + members
    most_edges = max(_MOST_EDGES, _MOST_GROWTH * graph.nnz)
    random, pivots, fronts = np.random.default_rng(0), [], []
    while graph.shape[0]:
        graph, members = _merge_twins(graph, members, random)
        weights = np.diff(members.indptr).astype(np.int64)
        degrees = graph @ weights - weights
        if (degrees + weights).min() >= _DENSE * weights.sum() or graph.nnz > most_edges:
            core = sp.csr_array(np.ones((1, len(weights)), bool)) @ members
            pivots.append(core)
            fronts.append(core)
            break
        is_chosen = _independent_set(graph, degrees, random, most_edges)
        reached = graph[is_chosen]
        pivots.append(members[is_chosen])
        fronts.append(reached @ members)
        cliques = reached[:, ~is_chosen]
        graph = graph[~is_chosen][:, ~is_chosen] + cliques.T.tocsr() @ cliques
        members = members[~is_chosen]

    own, whole = sp.vstack(pivots, format="csr"), sp.vstack(fronts, format="csr")
    positions = np.argsort(own.indices)
    whole = sp.csr_array((whole.data, positions[whole.indices], whole.indptr), whole.shape)
    whole.sort_indices()
    return Supernodes(own.indices, np.diff(own.indptr).astype(np.int64), whole)


def incidence(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    return sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def _merge_twins(
    graph: sp.csr_array, members: sp.csr_array, random: np.random.Generator
) -> tuple[sp.csr_array, sp.csr_array]:
    """Twins are found by a hash. A false match would only store some zeros."""
    count = graph.shape[0]
    hashes = graph @ random.integers(2**63, size=count, dtype=np.uint64)
    unique, labels = np.unique(hashes, return_inverse=True)
    if len(unique) == count:
        return graph, members
    merging = incidence(labels, np.arange(count), (len(unique), count))
    return merging @ graph @ merging.T.tocsr(), merging @ members


def _independent_set(
    graph: sp.csr_array, degrees: np.ndarray, random: np.random.Generator, most_edges: int
) -> np.ndarray:
    """Luby's method, by degree, among the nodes whose degree is low."""
    # The few ends of a long graph must not hold up all the rest.
    least = max(np.quantile(degrees, 0.02, method="lower"), 1)
    candidates = np.flatnonzero(degrees <= _TOLERANCE * least)
    candidates = candidates[np.argsort(degrees[candidates] + random.random(len(candidates)))]
    chosen = []
    while len(candidates):
        among = graph[candidates][:, candidates]
        wins = np.minimum.reduceat(among.indices, among.indptr[:-1]) == np.arange(len(candidates))
        chosen.append(candidates[wins])
        candidates = candidates[~(among @ wins)]
    pivots = np.concatenate(chosen)
    # Their cliques are formed next, and must not take much more memory than the graph may.
    edges = np.cumsum(np.diff(graph.indptr)[pivots].astype(np.int64) ** 2)
    is_chosen = np.zeros(graph.shape[0], bool)
    is_chosen[pivots[: max(np.searchsorted(edges, 2 * most_edges), 1)]] = True
    return is_chosen
