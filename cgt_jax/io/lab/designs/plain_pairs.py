"""Reading a tidy list of pairs without a table of its cells, which a million samples would fill.

Whatever is not tidy, or would draw an error or a warning, is left to the general reader.
"""

from __future__ import annotations

import collections
import itertools
import re

import numpy as np
from jaxtyping import Int

from cgt_jax.base.errors import UsageError
from cgt_jax.io import vocabulary
from cgt_jax.io.errors import MAX_CELLS, MAX_SAMPLES
from cgt_jax.io.lab.ids import natural_sort
from cgt_jax.io.lab.sheet import Sheet
from cgt_jax.io.tables.roles import TOTAL
from cgt_jax.io.tables.sizes import pieces
from cgt_jax.pooling.design import Design

_HEADER = re.compile(rb"(?:\xef\xbb\xbf)?([A-Za-z_]+)([,;\t])([A-Za-z_]+)\r?\n")


def read(data: bytes) -> Sheet | None:
    """The sheet, if the file is a header and then one pair of plain ASCII ids on each line."""
    if not (header := _HEADER.match(data)) or 2 * data.count(b"\n") >= MAX_CELLS:
        return None
    headings = [header[1].decode(), header[3].decode()]
    separator = header[2]
    roles = [(vocabulary.is_pool(x), vocabulary.is_sample(x)) for x in headings]
    if sorted(roles) != [(False, True), (True, False)] or any(
        x.lower().endswith("s") for x in headings
    ):
        return None
    plain = re.compile(rb"(?:[\w.-]++%b[\w.-]++(?:\r?\n|\Z))++" % separator)
    if not plain.fullmatch(data, header.end()):
        return None
    columns = _columns(data, header.end(), separator)
    if any(heading in names for heading, (names, _) in zip(headings, columns, strict=True)):
        return None
    if any(any(map(TOTAL.fullmatch, filter(str.isalpha, names))) for names, _ in columns):
        return None
    (pools, pool), (samples, sample) = columns if roles[0][0] else columns[::-1]
    mixed = len({name.isdigit() for name in pools}) > 1 or len(pools) == 1
    if mixed or len(columns[0][0]) == pool.size or max(len(pools), len(samples)) > MAX_SAMPLES:
        return None
    try:
        return Sheet(Design.from_pairs(pool, sample, len(pools), len(samples)), pools, samples)
    except UsageError:
        return None


def _columns(
    data: bytes, start: int, separator: bytes
) -> list[tuple[list[str], Int[np.ndarray, " pairs"]]]:
    """Each column's distinct ids in natural order, and each line's place among them."""
    codes: list[dict[bytes, int]] = [
        collections.defaultdict(itertools.count().__next__) for _ in range(2)
    ]
    parts: list[list[np.ndarray]] = [[], []]
    for piece in pieces(data, start):
        cells = piece.replace(separator, b" ").split()
        for k in range(2):
            parts[k].append(np.fromiter(map(codes[k].__getitem__, cells[k::2]), np.int32))
    columns = []
    while codes:
        names = [name.decode() for name in codes.pop(0)]
        order = natural_sort(names)
        places = np.argsort(order).astype(np.int32)[np.concatenate(parts.pop(0))]
        columns.append(([names[k] for k in order.tolist()], places))
    return columns
