"""The truth behind a simulated strategy, which answers each round's pools."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Shaped

from cgt_jax.adaptive import bits
from cgt_jax.adaptive.protocol import OnePool, Pools
from cgt_jax.assays.base import Assay
from cgt_jax.assays.binary import Noise, corrupt
from cgt_jax.assays.ct.assay import CtAssay, read_with_one_draw
from cgt_jax.assays.dispatch import traits_of
from cgt_jax.assays.rounds import Reader, positives, reader


class Answer(NamedTuple):
    run: Bool[Array, " tests"]
    positive: Bool[Array, " tests"]
    readings: Shaped[Array, " tests"]


class Statuses(NamedTuple):
    """Enough for an assay that only errs: whether each item is infected."""

    truth: Bool[Array, " items"]
    packed: Array
    noise: Noise | None

    @classmethod
    def of(cls, truth: Array, noise: Noise | None) -> Statuses:
        return cls(truth, bits.pack(truth), noise)

    def mixed(self, mix: Int[Array, " items"], count: int) -> Statuses:
        return self.of(jnp.zeros(count, bool).at[mix].max(self.truth, mode="drop"), self.noise)

    def group(self, number: Array, size: int) -> Statuses:
        return self.of(self.truth.reshape(-1, size)[number], self.noise)

    def test(self, key: PRNGKeyArray, pools: Pools | OnePool) -> Answer:
        run, hit = pools._test(self.truth, self.packed)  # noqa: SLF001
        positive = hit if self.noise is None else run & corrupt(key, hit, self.noise)
        return Answer(run, positive, positive)


class Samples(NamedTuple):
    """For any other assay, which is shown the members of each pool."""

    items: Int[Array, " members"]  # that each member is in, with ``size`` for none
    size: int
    assay: Assay
    read: Reader

    def mixed(self, mix: Int[Array, " items"], count: int) -> Samples:
        items = jnp.asarray(mix).at[self.items].get(mode="fill", fill_value=count)
        return self._replace(items=items, size=count)

    def group(self, number: Array, size: int) -> Samples:
        items = jnp.where(self.items // size == number, self.items % size, size)
        return self._replace(items=items, size=size)

    def test(self, key: PRNGKeyArray, pools: Pools | OnePool) -> Answer:
        design = pools._of_members(self.items, self.size)  # noqa: SLF001
        run = design.pool_sizes > 0
        readings = self.read(key, design)
        return Answer(run, run & positives(self.assay, design, readings), readings)


class AddedLoads(NamedTuple):
    """Known loads under a ``CtAssay``. Only each item's totals matter, so it needs no design."""

    loads: Float[Array, " items"]
    members: Float[Array, " items"]
    assay: CtAssay

    def mixed(self, mix: Int[Array, " items"], count: int) -> AddedLoads:
        loads, members = Pools.of(mix, count)._totals(self.loads, self.members)  # noqa: SLF001
        return AddedLoads(loads, members, self.assay)

    def group(self, number: Array, size: int) -> AddedLoads:
        loads, members = (x.reshape(-1, size)[number] for x in (self.loads, self.members))
        return AddedLoads(loads, members, self.assay)

    def test(self, key: PRNGKeyArray, pools: Pools | OnePool) -> Answer:
        loads, sizes = pools._totals(self.loads, self.members)  # noqa: SLF001
        positive, ct = read_with_one_draw(key, self.assay, loads, sizes)
        return Answer(sizes > 0, positive, ct if self.assay.quantitative else positive)


Specimens = Statuses | Samples | AddedLoads


def collect(
    key: PRNGKeyArray,
    truth: Bool[Array, " members"],
    assay: Assay | None,
    loads: Float[Array, " members"] | None = None,
) -> Specimens:
    """An assay that weighs loads draws them with ``key``, unless they are given."""
    if assay is None or traits_of(assay).per_test_errors:
        return Statuses.of(truth, assay)  # type: ignore[arg-type]
    if loads is not None and type(assay) is CtAssay:  # a subclass may read in its own way
        return AddedLoads(loads, jnp.ones_like(loads), assay)
    return Samples(jnp.arange(truth.size), truth.size, assay, reader(key, truth, assay, loads))
