"""A design with the names of its pools and samples."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cgt_jax.base.errors import UsageError
from cgt_jax.io.lab.plates import Places
from cgt_jax.io.tables.output import Output, Tabular
from cgt_jax.pooling.design import Design

_HEADER = "pool", "sample"


@dataclass(frozen=True)
class Sheet(Tabular):
    """A pooling sheet: a design, and the ids that its rows and columns have in the lab.

    Its table has one ``pool,sample`` pair a line. An empty pool or an untested sample stands alone.

    Args:
        design: The pools.
        pools: Their ids, (tests,).
        samples: The members' ids, (members,).
    """

    design: Design
    pools: Sequence[str]
    samples: Sequence[str]
    notes: tuple[str, ...] = ()
    """What the reader assumed."""
    wells: Sequence[str] = ()
    """From a pick list: each pool's well, as ``B7``, or ``plate:B7`` on several plates."""
    reading: tuple[str, ...] = ()
    """A line that says what the file's columns were taken for."""
    places: Places = field(default=Places(), repr=False)
    """From a pick list: where it has the samples and the pools, for the next round's."""

    def __post_init__(self) -> None:
        for unit, names, size in zip(
            ("pools", "samples"), (self.pools, self.samples), self.design.shape, strict=True
        ):
            if len(names) != size or len(set(names)) != size:
                raise UsageError(f"{unit} must be {size} distinct ids, got {len(set(names))}")

    @classmethod
    def of(cls, design: Design, samples: Sequence[str], first_pool: int = 1) -> Sheet:
        """A sheet to pipette: empty pools are dropped, and the rest are numbered.

        Args:
            design: The pools.
            samples: The members' ids, (members,).
            first_pool: The number of the first pool.

        Returns:
            The sheet.

        Examples:
            >>> Sheet.of(Design.from_pools([[0], [], [1]], 2), ["a", "b"]).to_csv().split()
            ['pool,sample', '1,a', '2,b']
        """
        pools, members = design.pairs()
        used, pools = np.unique(pools, return_inverse=True)
        design = Design.from_pairs(pools, members, used.size, design.n_members)
        return cls(design, numbered(used.size, first_pool), samples)

    def extended(self, design: Design) -> Sheet:
        """This sheet and then the design's pools that are not empty, numbered on from its own.

        Args:
            design: More pools of the same samples.

        Returns:
            A new sheet.
        """
        if not design.pairs()[0].size:
            return self
        numbers = [int(digits) for name in self.pools for digits in re.findall(r"\d+", name)]
        more = Sheet.of(design, self.samples, max([len(self.pools), *numbers]) + 1)
        return Sheet(
            Design.stack(self.design, more.design), [*self.pools, *more.pools], self.samples
        )

    def _output(self) -> Output:
        pools, samples = self.design.pairs()
        rows = [(self.pools[t], self.samples[i]) for t, i in zip(pools, samples, strict=True)]
        used_pools, used_samples = set(pools.tolist()), set(samples.tolist())
        rows += [(name, "") for t, name in enumerate(self.pools) if t not in used_pools]
        rows += [("", name) for i, name in enumerate(self.samples) if i not in used_samples]
        return Output(_HEADER, rows)


def is_written_sheet(path: Path) -> bool:
    """Whether the file is a CSV sheet as ``Sheet.write`` makes it."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.readline(64).strip() == ",".join(_HEADER).encode()


def numbered(count: int, start: int = 1) -> list[str]:
    return [str(k) for k in range(start, start + count)]


def describe_twins(sheet: Sheet, groups: Sequence[Sequence[int]]) -> str:
    """A warning about groups of samples that are in the same pools."""
    names = [
        " = ".join(sheet.samples[i] for i in group[:20]) + " ..." * (len(group) > 20)
        for group in groups[:50]
    ]
    more = f"; and {len(groups) - 50:,} more groups" if len(groups) > 50 else ""
    return f"no pool tells apart the samples {'; '.join(names)}{more}"
