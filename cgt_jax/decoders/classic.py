"""COMP, DD and SCOMP: decoders that assume perfect tests and ignore the rates."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array, lax

from cgt_jax.assays.evidence import Evidence
from cgt_jax.base import batch, primitive
from cgt_jax.bp.consistency import possible
from cgt_jax.bp.inputs import BuiltInDecoder, Inputs, launch
from cgt_jax.models.base import Model
from cgt_jax.pooling.design import Design, entry_count, into_members, into_pools
from cgt_jax.pooling.posterior import Posterior, posterior_shapes


class _LogicDecoder(BuiltInDecoder, abc.ABC):
    """A decoder that makes calls by logic alone. A family is called if a member is."""

    def __call__(self, design: Design, evidence: Evidence, model: Model, /) -> Posterior:
        return launch(_Logic(self._calls), design, Inputs.of(evidence, model))

    @staticmethod
    @abc.abstractmethod
    def _calls(design: Design, evidence: Evidence) -> Array:
        """The calls for a tile, (members, lanes)."""


@dataclass(frozen=True)
class COMP(_LogicDecoder):
    """Call every member that is in no negative pool. Without noise it misses nobody.

    Examples:
        >>> import cgt_jax as cgt
        >>> design, model = cgt.Design.from_pools([[0, 1], [2]], 3), cgt.IndependentModel(3, 0.5)
        >>> cgt.decode(design, [1, 0], model, decoder=COMP()).calls.tolist()
        [True, True, False]

    References:
        Aldridge, Johnson and Scarlett, "Group testing: an information theory perspective".
    """

    @staticmethod
    def _calls(design: Design, evidence: Evidence) -> Array:
        return _suspects(design, evidence)


@dataclass(frozen=True)
class DD(_LogicDecoder):
    """Definite defectives: call a member that is the only one COMP leaves in a positive pool.

    Without noise it flags no healthy member.

    Examples:
        >>> import cgt_jax as cgt
        >>> design, model = cgt.Design.from_pools([[0, 1], [2]], 3), cgt.IndependentModel(3, 0.5)
        >>> cgt.decode(design, [1, 1], model, decoder=DD()).calls.tolist()
        [False, False, True]

    References:
        Aldridge, Johnson and Scarlett, "Group testing: an information theory perspective".
    """

    @staticmethod
    def _calls(design: Design, evidence: Evidence) -> Array:
        return _definite(design, evidence)


@dataclass(frozen=True)
class SCOMP(_LogicDecoder):
    """Sequential COMP: start from ``DD``, and add members until every positive pool is explained.

    Each step calls the member, among those in no negative pool, that is in the most unexplained
    pools; a tie goes to the first. It stops early if no such member explains any.

    Examples:
        >>> import cgt_jax as cgt
        >>> design, model = cgt.Design.from_pools([[0, 1], [1, 2]], 3), cgt.IndependentModel(3, 0.1)
        >>> cgt.decode(design, [1, 1], model, decoder=SCOMP()).calls.tolist()
        [False, True, False]

    References:
        Aldridge, Baldassini and Johnson, "Group testing algorithms: bounds and simulations".
    """

    @staticmethod
    def _calls(design: Design, evidence: Evidence) -> Array:
        suspects = _suspects(design, evidence)
        members = jnp.arange(design.n_members)[:, None]

        def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            unexplained = evidence.positive & ~into_pools(design, carry[0])
            gains = jnp.where(suspects, into_members(design, unexplained.astype(jnp.int32)), 0)
            chosen = (members == gains.argmax(0)[None]) & (gains > 0)
            return carry[0] | chosen, chosen.any()

        start = _definite(design, evidence), jnp.bool_(True)
        return lax.while_loop(lambda carry: carry[1], add, start)[0]


def _suspects(design: Design, evidence: Evidence) -> Array:
    return ~into_members(design, evidence.negative)


def _definite(design: Design, evidence: Evidence) -> Array:
    suspects = _suspects(design, evidence)
    alone = evidence.positive & (into_pools(design, suspects.astype(jnp.int32)) == 1)
    return suspects & into_members(design, alone)


@dataclass(frozen=True)
class _Logic(primitive.BatchFunction):
    calls: Callable[[Design, Evidence], Array]

    def shapes(self, design: Design, flat: Inputs) -> Posterior:
        return posterior_shapes(design.n_members, flat.prior.n_families)

    def run(self, platform: str, design: Design, flat: Inputs) -> Posterior:
        def tile(inputs: Inputs) -> tuple[Array, Array]:
            calls = self.calls(design, inputs.evidence)
            return calls, inputs.prior.any_member(calls)

        width = batch.tile_width(batch.count(flat), 4 * entry_count(design), 2, platform)
        posterior = Posterior.from_calls(*batch.map_tiles(tile, flat, width))
        return replace(posterior, consistent=possible(platform, design, flat))
