"""A design with the names of its pools and samples."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Int

from cgt_jax.base.errors import UsageError
from cgt_jax.io.ids import natural_sort
from cgt_jax.io.plates import Places
from cgt_jax.pooling.design import Design
from cgt_jax.tables.output import Output, Tabular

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
    rounds: Sequence[int] = field(default=(), repr=False)
    """Each pool's round, from 1, if the file says. Else the last pools are a second round if each
    holds one sample of a larger pool."""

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
        both = Design.stack(self.design, more.design)
        earlier = rounds_of(self).tolist()
        rounds = earlier + [max(earlier) + 1] * len(more.pools)
        return Sheet(both, [*self.pools, *more.pools], self.samples, rounds=tuple(rounds))

    def including(self, samples: Sequence[str]) -> Sheet:
        """This sheet with those of ``samples`` that it lacks, which come last and are in no pool.

        Args:
            samples: Ids, such as those of a roster with people who are in no pool.

        Returns:
            A new sheet.

        Examples:
            >>> Sheet.of(Design.from_pools([[0]], 1), ["a"]).including(["b", "a"]).samples
            ['a', 'b']
        """
        everyone = [*dict.fromkeys([*self.samples, *samples])]
        if len(everyone) == len(self.samples):
            return self
        design = Design.from_pairs(*self.design.pairs(), len(self.pools), len(everyone))
        places = self.places._replace(samples=())
        return replace(self, design=design, samples=everyone, places=places)

    def _output(self) -> Output:
        pools, samples = self.design.pairs()
        rows = [(self.pools[t], self.samples[i]) for t, i in zip(pools, samples, strict=True)]
        used_pools, used_samples = set(pools.tolist()), set(samples.tolist())
        rows += [(name, "") for t, name in enumerate(self.pools) if t not in used_pools]
        rows += [("", name) for i, name in enumerate(self.samples) if i not in used_samples]
        return Output(_HEADER, rows)


def rounds_of(sheet: Sheet) -> Int[np.ndarray, " pools"]:
    """Each pool's round, from 1."""
    return np.array(sheet.rounds) if len(sheet.rounds) else evident_rounds(sheet)


def evident_rounds(sheet: Sheet) -> Int[np.ndarray, " pools"]:
    """By the pools alone: the last ones are retests if each holds one sample of a larger pool."""
    pools, samples = sheet.design.pairs()
    alone = np.bincount(pools)[pools] == 1
    is_retest = np.zeros(len(sheet.pools), bool)
    is_retest[pools[alone & np.isin(samples, samples[~alone])]] = True
    last_first = natural_sort(sheet.pools)[::-1]
    rounds = np.ones(len(sheet.pools), int)
    rounds[last_first] += np.logical_and.accumulate(is_retest[last_first])
    return rounds


def numbered(count: int, start: int = 1) -> list[str]:
    return [str(k) for k in range(start, start + count)]


def describe_indistinguishable(sheet: Sheet, groups: Sequence[Sequence[int]]) -> str:
    """A warning about groups of samples that are in the same pools."""
    names = [
        " = ".join(sheet.samples[i] for i in group[:20]) + " ..." * (len(group) > 20)
        for group in groups[:50]
    ]
    more = f"; and {len(groups) - 50:,} more groups" if len(groups) > 50 else ""
    return f"no pool tells apart the samples {'; '.join(names)}{more}"
