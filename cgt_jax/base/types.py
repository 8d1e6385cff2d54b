"""The kinds of array that public functions take and give, with their shapes.

Arguments are converted by NumPy, so lists and pandas objects serve as arrays do. A static checker
cannot follow that, and sees ``Any``. The tests check the shapes at run time.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from jaxtyping import ArrayLike, Shaped

if TYPE_CHECKING:
    Rate: TypeAlias = Any
    """A probability, or an array of them whose batch axes come before its last."""
    Setting: TypeAlias = Any
    """A real number, or an array of them whose batch axes come before its last."""
    Statuses: TypeAlias = Any
    """Booleans or 0/1, (..., members)."""
    Readings: TypeAlias = Any
    """Booleans or numbers, (..., tests)."""
    Counts: TypeAlias = Any
    """A whole number, or a list of them."""
    Labels: TypeAlias = Any
    """One number or string for each member."""
    Matrix: TypeAlias = Any
    """A dense or sparse matrix, (tests, members)."""
    Real: TypeAlias = Any
    """A formula's value, with the batch axes of the rates: in NumPy's float64, unless traced."""
else:
    Rate = Setting = Real = Shaped[ArrayLike, "..."] | Sequence
    Statuses = Shaped[ArrayLike, "... members"] | Sequence
    Readings = Shaped[ArrayLike, "... tests"] | Sequence
    Counts = Shaped[ArrayLike, ""] | Shaped[Any, " _"] | Sequence
    Labels = Shaped[Any, " members"] | Sequence
    Matrix = Shaped[Any, "tests members"] | Sequence
