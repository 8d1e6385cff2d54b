"""What the tests said."""

from __future__ import annotations

import abc
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Shaped

from cgt_jax.assays.terms import ChainTerm, EdgeRule, ExplainingRule, FamilyRule
from cgt_jax.engine.segments import Segments

LEAST_LIKELIHOOD = 1e-37  # one that is not zero stays so


class Traits(NamedTuple):
    """All that the rest of the package may ask about a kind of assay."""

    name: str
    per_test_errors: bool = False
    """Whether it is just a pair of error rates, as adaptive strategies and fitting need."""
    hit_or_clean: bool = True
    """Whether a test responds only to its pool being hit. If not, it has an ``EdgeRule``."""
    has_chain_term: bool = False
    """Whether the evidence of such a test also has a ``ChainTerm``."""
    by_strongest: bool = False
    """Whether a pool responds mostly to its strongest member, and there is a ``FamilyRule``."""
    sharp: bool = False
    """Whether its rule may give messages of any size, so that LBP must limit their growth."""
    counts_cases: bool = False
    """Whether its rule is a ``CountRule``, which must be ``centred`` before each pass."""
    reports_ct: bool = False
    states: int = 1
    """Of an infected member in LBP's messages, to which their memory is proportional."""
    cost: int = 1
    """Roughly, the time to decode it over that for yes-or-no results. It sets the trials with which
    designs are chosen, so a change alters seeded designs."""
    placeholder: float = 0
    """A valid reading, which stands for that of a test that was not run."""

    @property
    def has_likelihood(self) -> bool:
        return self.hit_or_clean or self.by_strongest or self.counts_cases


@dataclass(frozen=True, eq=False)
class Evidence(abc.ABC):
    """The test outcomes that ``decode`` hands to a decoder. You never build one yourself.

    ``positive``, ``negative``, ``readings`` and ``likelihoods`` are public, and their arrays
    broadcast to (populations, tests). The rest serves the built-in decoders, and may change.
    """

    results: Array  # has every population's row; booleans, unless a subclass says otherwise
    mask: Array

    @property
    @abc.abstractmethod
    def traits(self) -> Traits: ...

    @abc.abstractmethod
    def unmasked_likelihoods(self) -> tuple[Array, Array]:
        """P(reading) if the pool is clean, and if it is hit, up to a common factor."""

    @property
    def positive(self) -> Bool[Array, "... tests"]:
        """Tests that were run and read positive."""
        return jnp.asarray(self.mask & self.results)

    @property
    def negative(self) -> Bool[Array, "... tests"]:
        """Tests that were run and read negative."""
        return jnp.asarray(self.mask & ~self.results)

    @property
    def readings(self) -> Shaped[Array, "... tests"]:
        """The results as they were given, such as Ct values. Ignore those of tests not run."""
        return jnp.asarray(self.results)

    def likelihoods(self) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """Score each outcome.

        Returns:
            P(reading) if the pool is clean, and if it is hit, up to a common factor. Both are 1 for
            a test that was not run.
        """
        clean, hit = self.unmasked_likelihoods()
        return jnp.where(self.mask, clean, 1.0), jnp.where(self.mask, hit, 1.0)

    def log_scale(self) -> Array:
        """The log of the factor that ``likelihoods`` leaves out."""
        return jnp.zeros(self.results.shape)

    def for_likelihood(self) -> Self:
        """The same evidence, in the form in which its likelihood has the best derivatives."""
        return self

    def padded(self, n_tests: int) -> Self:
        """With further tests, which were not run. There must be several tests already."""
        real_tests = self.results.shape[-1]

        def widen(x: Array) -> Array:
            if np.shape(x)[-1:] != (real_tests,):
                return x
            return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, n_tests - real_tests)], "edge")

        run = jnp.broadcast_to(self.mask, (*self.mask.shape[:-1], real_tests))
        mask = jnp.pad(run, [(0, 0)] * (run.ndim - 1) + [(0, n_tests - real_tests)])
        return replace(jax.tree.map(widen, self), mask=mask)

    def edge_rule(self, coarse: bool) -> EdgeRule | None:
        """For a tile; ``None`` for that of a yes-or-no test. A ``coarse`` one may be less exact."""
        return None

    def explaining_rule(self, copies: Segments | None = None) -> ExplainingRule:
        """For a tile, if ``traits.by_strongest``. Any ``copies`` of a pool count as one."""
        raise NotImplementedError

    def has_one_explanation(self) -> Bool[ArrayLike, "..."]:
        """Whether loads differ so widely that the ``explaining_rule`` holds, (..., 1) or ()."""
        return False

    def family_rule(self, coarse: bool, copies: Segments) -> FamilyRule:
        """For a tile, if ``traits.by_strongest``. ``copies`` joins pools with the same members."""
        raise NotImplementedError

    def chain_term(self) -> ChainTerm:
        """For a tile of one lane."""
        return ChainTerm()

    def statistics(self, hit: Array) -> dict[str, tuple[Array, Array]]:
        """Each rate's expected errors and trials, given the probability that each pool is hit."""
        return {}
