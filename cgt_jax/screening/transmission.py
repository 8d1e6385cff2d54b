"""Each pair's chance of infection over a whole course, and the R0 that follows."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import optimize, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from cgt_jax.base.errors import UsageError
from cgt_jax.models.groups import check_pair_count
from cgt_jax.screening.course import Course

_COURSES = 2**16
_QUANTILES = 256
_WHOLE_COURSE = 1e4  # days
_DENSE = 200  # people; up to here, all eigenvalues are found
_RESTARTS = 300
_MOST_SCALE = 1e12


class _Product(NamedTuple):
    """The matrix ``left @ right``, without its diagonal."""

    left: sparse.csr_array
    right: sparse.csr_array

    def diagonal(self) -> Float[np.ndarray, " people"]:
        return self.left.multiply(self.right.T).sum(1)

    def whole(self) -> sparse.csr_array:
        check_pair_count(
            int(
                np.bincount(self.left.indices, minlength=self.left.shape[1])
                @ np.diff(self.right.indptr)
            )
        )
        return _without_diagonal(self.left @ self.right)


@dataclass(frozen=True)
class Transmission:
    """The daily hazards, and how many infectious days a whole course has.

    Two people's chance f(h) is of the sum h of the hazards in the groups that they share. By
    inclusion and exclusion it is a sum over each set S of those groups, of the sum over the subsets
    T of S of (-1)^|S - T| f(h of T). So large groups need memory for their people, not their pairs.
    """

    hazards: sparse.csr_array
    """Of each pair; or, if there are ``sets``, of each person in each group."""
    infectious_days: Float[np.ndarray, " quantiles"]
    sets: tuple[sparse.csr_array, Float[np.ndarray, "sets most"]] | None = None
    """Who is in all groups of each set; and the groups' hazards, padded with NaN."""

    @classmethod
    def of(cls, factors: list[sparse.csr_array], course: Course) -> Transmission:
        """From one matrix; or from those of people to groups, and of groups to people."""
        with jax.ensure_compile_time_eval():
            drawn = course.draw(jax.random.key(0), _COURSES)
            days = np.asarray(course.infectious_days(drawn, jnp.full(_COURSES, _WHOLE_COURSE)))
        days = np.sort(days).reshape(_QUANTILES, -1).mean(1, dtype=float)
        if len(factors) == 1:
            return cls(_without_diagonal(factors[0]), days)
        to_groups, to_people = factors
        hazards = sparse.csr_array(to_people.multiply(to_groups.T))
        hazards.eliminate_zeros()
        pairs = int((np.bincount(hazards.indices).astype(np.int64) ** 2).sum())
        if pairs <= (subsets := hazards.shape[0] * 4 ** int(np.diff(hazards.indptr).max())):
            return cls(_Product(to_people, to_groups).whole(), days)
        check_pair_count(subsets)
        return cls(hazards, days, _sets_of_groups(hazards))

    def _chance(self, hazards: Float[np.ndarray, " some"]) -> Float[np.ndarray, " some"]:
        distinct, places = np.unique(hazards, return_inverse=True)
        total = sum(-np.expm1(-distinct * days) for days in self.infectious_days)
        return np.asarray(total / self.infectious_days.size)[places]

    def _product(self, scale: float) -> _Product:
        if self.sets is None:
            chances = self.hazards.copy()
            chances.data = self._chance(scale * chances.data)
            return _Product(chances, sparse.eye_array(chances.shape[0], format="csr"))
        members, rates = self.sets
        sizes, terms = (~np.isnan(rates)).sum(1), np.zeros(len(rates))
        for subset in itertools.product((False, True), repeat=rates.shape[1]):
            total = rates[:, np.array(subset, bool)].sum(1)
            terms += (-1.0) ** (sizes - sum(subset)) * self._chance(scale * np.nan_to_num(total))
        return _Product(members.multiply(terms[None]).tocsr(), members.T.tocsr())

    def chances(self, scale: float) -> sparse.csr_array:
        """That j, over a whole course, infects i."""
        return self._product(scale).whole()

    def within(self, scale: float, labels: Int[np.ndarray, " people"]) -> float:
        """The sum of the ``chances`` between people with the same label."""
        product = self._product(scale)
        homes = sparse.csr_array((np.ones(labels.size), (labels, np.arange(labels.size))))
        together = (homes @ product.left).multiply(homes @ product.right.T).sum()
        return float(together - product.diagonal().sum())

    def r0(self, scale: float) -> float:
        """The leading eigenvalue of the ``chances``."""
        left, right = product = self._product(scale)
        people = left.shape[0]
        if self.sets is None:
            # One-way links between parts change no eigenvalue, and would drown it in rounding.
            parts = connected_components(left, connection="strong")[1]
            left.data *= np.repeat(parts, np.diff(left.indptr)) == parts[left.indices]
        if not left.data.any():
            return 0.0
        if people <= _DENSE:
            return float(np.linalg.eigvals(product.whole().toarray()).real.max())
        own = product.diagonal()
        chances = LinearOperator((people, people), lambda x: left @ (right @ x) - own * x)
        settings = {"k": 1, "v0": np.ones(people), "tol": 1e-7, "return_eigenvectors": False}
        try:
            return float(eigs(chances, which="LR", maxiter=_RESTARTS, **settings)[0].real)
        except ArpackNoConvergence:  # as on a long ring, whose eigenvalues lie close together
            whole = product.whole()
            return float(eigs(whole, sigma=1.001 * whole.sum(1).max(), **settings)[0].real)

    def scale_for(self, r0: float) -> float:
        if r0 == 0:
            return 0.0
        if (most := self.r0(_MOST_SCALE)) <= r0:
            raise UsageError(
                f"no hazards give an R0 of {r0:g} on these contacts: if every contact were "
                f"infected, it would be {most:.3g}"
            )
        ends = -np.log(_MOST_SCALE), np.log(_MOST_SCALE)
        return float(np.exp(optimize.brentq(lambda x: self.r0(np.exp(x)) - r0, *ends, xtol=1e-6)))


def _without_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    others = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
    others.eliminate_zeros()
    return others


def _sets_of_groups(
    hazards: sparse.csr_array,
) -> tuple[sparse.csr_array, Float[np.ndarray, "sets most"]]:
    """Every set of groups that has a member in common."""
    hazards.sort_indices()
    counts, groups = np.diff(hazards.indptr), hazards.shape[1]
    table = np.full((counts.size, counts.max()), groups)
    table[np.arange(counts.max())[None] < counts[:, None]] = hazards.indices
    people, sets = [], []
    for subset in [*itertools.product((False, True), repeat=table.shape[1])][1:]:
        people.append(np.flatnonzero((table[:, np.array(subset)] < groups).all(1)))
        sets.append(np.sort(np.where(np.array([subset]), table[people[-1]], groups), 1))
    distinct, numbers = np.unique(np.concatenate(sets), axis=0, return_inverse=True)
    entries = np.ones(numbers.size), (np.concatenate(people), numbers.ravel())
    rates = np.full(groups + 1, np.nan)
    rates[hazards.indices] = hazards.data
    return sparse.csr_array(entries, (counts.size, len(distinct))), rates[distinct]
