"""Columns of a factor that have the same rows, and so form a dense block.

They come from a tall dense matrix, as in a fit or a set of scenarios: each of its rows is a pivot
that touches the same few variables. A CPU takes such a block many times as fast as its entries.
"""

import collections
from typing import NamedTuple

import numpy as np

_SHORTEST = 8
_FEWEST_UPDATES = 2048
# Each block adds to the compile time.
_MOST_BLOCKS = 4
_LEAST_SHARE = 1 / 3


class Block(NamedTuple):
    first: int
    """In the list of entries, where its columns follow each other."""
    columns: np.ndarray
    rows: np.ndarray
    targets: np.ndarray
    """The places in the factor at which its rows cross, in the order of `np.tril_indices`."""

    @property
    def stop(self) -> int:
        return self.first + len(self.columns) * len(self.rows)


def find(
    rows: np.ndarray, columns: np.ndarray, rounds: np.ndarray
) -> tuple[np.ndarray, list[tuple[int, int, int]]]:
    """For entries that are listed by round and column: an order that puts blocks together.

    All blocks are in one round, and follow each other. Each is its first entry in the new order,
    its number of columns, and their height.
    """
    starts = np.flatnonzero(np.diff(columns, prepend=-1))
    heights = np.diff(starts, append=len(columns))
    updates, groups = heights * (heights + 1) // 2, collections.defaultdict(list)
    for column in np.flatnonzero(heights >= _SHORTEST).tolist():
        start = starts[column]
        groups[int(rounds[start]), rows[start : start + heights[column]].tobytes()].append(column)

    def work(*chosen: list[int]) -> int:
        return sum(int(updates[group[0]]) * len(group) for group in chosen)

    by_round = collections.defaultdict(list)
    for (round, _), group in groups.items():
        if len(group) >= _SHORTEST and work(group) >= _FEWEST_UPDATES:
            by_round[round].append(group)
    best = (sorted(each, key=work)[-_MOST_BLOCKS:] for each in by_round.values())
    chosen = max(best, key=lambda each: work(*each), default=[])
    if not chosen or work(*chosen) < _LEAST_SHARE * updates.sum():
        return np.arange(len(rows)), []

    labels, blocks = np.full(len(starts), len(chosen)), []
    first = int(np.searchsorted(rounds, rounds[starts[chosen[0][0]]]))
    for label, group in enumerate(chosen):
        labels[group] = label
        blocks.append((first, len(group), int(heights[group[0]])))
        first += len(group) * int(heights[group[0]])
    return np.lexsort((np.repeat(labels, heights), rounds)), blocks
