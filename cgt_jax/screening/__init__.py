"""Testing the same people day after day, as an infection spreads. See ``docs/screening.md``."""

from cgt_jax.screening.course import Course, LinearCourse, PeakedCourse
from cgt_jax.screening.epidemic import Epidemic
from cgt_jax.screening.morning import Today, today
from cgt_jax.screening.policy import Policy, Programme, Rota, Testing
from cgt_jax.screening.simulate import Outcome, run
from cgt_jax.screening.targeted import Targeted

__all__ = [
    "Course",
    "Epidemic",
    "LinearCourse",
    "Outcome",
    "PeakedCourse",
    "Policy",
    "Programme",
    "Rota",
    "Targeted",
    "Testing",
    "Today",
    "run",
    "today",
]
