"""The symbolic analysis: all that a factorization and its solves can know without numbers.

The factor is one array: the diagonal, then the entries below it in the columns that are eliminated
singly, then the tiles. Those are laid out in the same way, the diagonal ones first.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxshadow._linalg.sparse import blocks, ordering, tiling
from jaxshadow._linalg.sparse.blocks import Block
from jaxshadow._linalg.sparse.matrix import Pattern

MAX_ENTRIES = 50_000_000
"""The limit on the numbers that a factor stores."""
MAX_UPDATES = 25_000_000
"""The limit on the list of updates, each of which holds four indices."""
_UPDATES_AT_ONCE = 500_000  # Listing them takes many times their own memory.

Indices = np.ndarray


class Elimination(NamedTuple):
    """Right-looking elimination, in rounds of independent pivots. Each list is sorted by round."""

    entries: tuple[Indices, Indices]
    """The row and the column of each entry below the diagonal."""
    entries_by_round: np.ndarray
    updates: tuple[Indices, ...]
    """The places t, a, b and d in `factor[t] -= factor[a] * factor[b] / factor[d]`."""
    updates_by_round: np.ndarray
    blocks: tuple[Block, ...] = ()
    """They come first in their round. The lists hold their entries and updates too."""


@dataclasses.dataclass(frozen=True, eq=False)
class Analysis:
    size: int
    positives: int
    """The number of first rows, whose pivots are positive. The others' are negative."""
    length: int
    """Of the factor."""
    places: Indices
    """In the factor, of the pattern's entries."""
    singles: Elimination
    tiles: Elimination
    tile_nodes: Indices
    """The rows in each tile, padded with `size`."""
    tiles_by_round: np.ndarray


def analyze(pattern: Pattern, positives: int) -> Analysis:
    """The analysis of a symmetric matrix, from one entry of each pair. It raises if too large."""
    analysis = _analyze(pattern, positives)
    if isinstance(analysis, str):
        raise ValueError(
            f"This problem is past the size limit of the sparse factorization: its matrix of order "
            f"{pattern.shape[0]:,}, with {len(pattern):,} entries, would fill in to {analysis}. "
            "Fill comes from rows that link distant variables. Look for a form with more "
            "variables and shorter, more local rows; use Stack or Product for independent "
            "blocks; or use a first-order solver that needs no factor."
        )
    return analysis


@functools.lru_cache(maxsize=16)
def _analyze(pattern: Pattern, positives: int) -> Analysis | str:
    size = pattern.shape[0]
    supernodes = ordering.order(size, pattern.rows, pattern.columns)
    entries = int(supernodes.entries.sum())
    if entries <= MAX_ENTRIES:
        chosen = tiling.choose(supernodes)
        entries = chosen.entries
    if entries > MAX_ENTRIES:
        return f"a factor of about {entries:,} entries, where {MAX_ENTRIES:,} are allowed"
    if chosen.updates > MAX_UPDATES:
        return f"a factor that takes {chosen.updates:,} updates, where {MAX_UPDATES:,} are allowed"

    tiles, tile_places, positions, tiles_by_round = _tiles(chosen)
    rows, columns, rounds = _single_entries(supernodes, chosen.is_tiled)
    order, shapes = blocks.find(rows, columns, rounds)
    rows, columns = rows[order], columns[order]
    first_tile, width, nodes = size + len(rows), positions.shape[1], supernodes.nodes
    slots = np.full(size + 1, -1)
    slots[positions.ravel()] = np.arange(positions.size)
    single_places = _finder(rows, columns, size)

    def locate(rows: Indices, columns: Indices) -> Indices:
        places = nodes[rows].astype(np.int64)
        is_single, is_tiled = (
            (rows != columns) & (test) for test in (slots[columns] < 0, slots[columns] >= 0)
        )
        places[is_single] = single_places(rows[is_single], columns[is_single])
        (tile_rows, down), (tile_columns, across) = (
            np.divmod(slots[indices[is_tiled]], width) for indices in (rows, columns)
        )
        tile = tile_places(tile_rows, tile_columns)
        places[is_tiled] = first_tile + (tile * width + down) * width + across
        return places

    def block(first: int, count: int, height: int) -> Block:
        own, (down, across) = rows[first : first + height], np.tril_indices(height)
        indices = nodes[columns[first::height][:count]], nodes[own], locate(own[down], own[across])
        return Block(first, *(each.astype(np.int32) for each in indices))

    singles = _eliminate(rows, columns, rounds, nodes, locate)
    ends = np.sort(np.argsort(nodes)[np.stack([pattern.rows, pattern.columns])], axis=0)
    return Analysis(
        size=size,
        positives=positives,
        length=first_tile + (len(positions) + len(tiles.entries[0])) * width**2,
        places=locate(ends[1], ends[0]).astype(np.int32),
        singles=singles._replace(blocks=tuple(block(*shape) for shape in shapes)),
        tiles=tiles,
        tile_nodes=np.pad(nodes, (0, 1), constant_values=size)[positions].astype(np.int32),
        tiles_by_round=tiles_by_round,
    )


def _single_entries(
    supernodes: ordering.Supernodes, is_tiled: np.ndarray
) -> tuple[Indices, Indices, np.ndarray]:
    """The positions of their rows and columns, and their rounds, column after column."""
    fronts, widths = supernodes.fronts, supernodes.widths
    owners, offsets = _runs(np.where(is_tiled, 0, widths))
    rounds = tiling.first_rounds(supernodes.parents, widths)[owners] + offsets
    by_round = np.argsort(rounds, kind="stable")
    pivots = (fronts.indptr[owners] + offsets)[by_round]
    columns, below = _runs(fronts.indptr[owners[by_round] + 1] - pivots - 1)
    pivots = pivots[columns]
    return fronts.indices[pivots + 1 + below], fronts.indices[pivots], rounds[by_round][columns]


def _tiles(
    chosen: tiling.Tiling,
) -> tuple[Elimination, Callable[[Indices, Indices], Indices], np.ndarray, np.ndarray]:
    """Their elimination, their places, their pivots and the count in each round, by rounds."""
    rounds = tiling.tile_rounds(chosen.structure)
    by_round, count = np.argsort(rounds, kind="stable"), len(rounds)
    structure = chosen.structure[by_round][:, by_round]
    structure.sort_indices()
    rows, (columns, _) = structure.indices, _runs(np.diff(structure.indptr))
    off_diagonal = _finder(rows, columns, count)

    def locate(rows: Indices, columns: Indices) -> Indices:
        places, is_off = rows.astype(np.int64), rows != columns
        places[is_off] = off_diagonal(rows[is_off], columns[is_off])
        return places

    elimination = _eliminate(rows, columns, rounds[by_round][columns], np.arange(count), locate)
    return elimination, locate, chosen.positions[by_round], np.bincount(rounds)


def _eliminate(
    rows: Indices,
    columns: Indices,
    rounds: np.ndarray,
    names: Indices,
    locate: Callable[[Indices, Indices], Indices],
) -> Elimination:
    """Each pair of entries in a column updates the entry at which their rows cross."""
    starts = np.flatnonzero(np.diff(columns, prepend=-1))
    _, above = _runs(np.diff(starts, append=len(columns)))
    first, ends = len(names), np.cumsum(above + 1)
    updates = np.empty((4, int(np.sum(above + 1))), np.int32)
    for part in np.array_split(np.arange(len(rows)), 1 + updates.shape[1] // _UPDATES_AT_ONCE):
        if len(part):
            own, back = _runs(above[part] + 1)
            left, right, stop = part[own], part[own] - back, ends[part[-1]]
            targets, pivots = locate(rows[left], rows[right]), names[columns[left]]
            updates[:, stop - len(own) : stop] = targets, first + left, first + right, pivots
    return Elimination(
        entries=(names[rows].astype(np.int32), names[columns].astype(np.int32)),
        entries_by_round=np.bincount(rounds),
        updates=tuple(updates),
        updates_by_round=np.bincount(rounds, above + 1).astype(np.int64),
    )


def _finder(rows: Indices, columns: Indices, size: int) -> Callable[[Indices, Indices], Indices]:
    """A function that finds such entries, which are stored after a diagonal of this size."""
    keys = columns.astype(np.int64) * size + rows
    by_key = np.argsort(keys)
    keys = keys[by_key]
    return lambda i, j: size + by_key[np.searchsorted(keys, j.astype(np.int64) * size + i)]


def _runs(lengths: np.ndarray) -> tuple[Indices, Indices]:
    """For runs of these lengths laid end to end, each element's run and its offset in that."""
    runs = np.repeat(np.arange(len(lengths)), lengths)
    return runs, np.arange(len(runs)) - (np.cumsum(lengths) - lengths)[runs]
