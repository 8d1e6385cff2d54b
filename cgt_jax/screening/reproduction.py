"""The basic reproduction number of an epidemic, in NumPy and SciPy."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import optimize, sparse
from scipy.sparse.linalg import eigs

from cgt_jax.base.errors import UsageError
from cgt_jax.screening.course import Course

_COURSES = 2**16
_QUANTILES = 256
_WHOLE_COURSE = 1e4  # days
_DENSE = 200  # people; up to here, all eigenvalues are found
_MOST_SCALE = 1e12


@dataclass(frozen=True)
class Transmission:
    """Each pair's daily hazard, and how many infectious days a whole course has."""

    hazards: sparse.csr_array
    infectious_days: Float[np.ndarray, " quantiles"]

    @classmethod
    def of(cls, hazards: sparse.csr_array, course: Course) -> Transmission:
        with jax.ensure_compile_time_eval():
            drawn = course.draw(jax.random.key(0), _COURSES)
            days = np.sort(
                np.asarray(course.infectious_days(drawn, jnp.full(_COURSES, _WHOLE_COURSE)))
            )
        others = sparse.csr_array(hazards - sparse.diags_array(hazards.diagonal()))
        others.eliminate_zeros()
        return cls(others, days.reshape(_QUANTILES, -1).mean(1, dtype=float))

    def chances(self, scale: float) -> sparse.csr_array:
        """That j, over a whole course, infects i."""
        distinct, places = np.unique(self.hazards.data, return_inverse=True)
        total = sum(-np.expm1(-scale * distinct * days) for days in self.infectious_days)
        chances = self.hazards.copy()
        chances.data = np.asarray(total / self.infectious_days.size)[places]
        return chances

    def r0(self, scale: float) -> float:
        """The leading eigenvalue of the ``chances``."""
        chances = self.chances(scale)
        people = chances.shape[0]
        if not chances.data.any():
            return 0.0
        if people <= _DENSE:
            return float(np.linalg.eigvals(chances.toarray()).real.max())
        found = eigs(
            chances, 1, which="LR", v0=np.ones(people), tol=1e-7, return_eigenvectors=False
        )
        return float(found[0].real)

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
