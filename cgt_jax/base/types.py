"""The kinds of array that public functions take and give, with their shapes.

Arguments are converted by NumPy, so lists and pandas objects serve as arrays do. The tests check
the shapes at run time.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
from jaxtyping import Array, ArrayLike, Shaped

if TYPE_CHECKING:

    class _Convertible(Protocol):
        def __array__(self) -> np.ndarray: ...

    class _Sparse(Protocol):
        def todense(self) -> object: ...

    _Numbers: TypeAlias = Array | _Convertible | float | Sequence["_Numbers"]

    Rate: TypeAlias = _Numbers
    """A probability, or an array of them whose batch axes come before its last."""
    Setting: TypeAlias = _Numbers
    """A real number, or an array of them whose batch axes come before its last."""
    Statuses: TypeAlias = Array | _Convertible | Sequence[_Numbers]
    """Booleans or 0/1, (..., members)."""
    Readings: TypeAlias = Array | _Convertible | Sequence[_Numbers]
    """Booleans or numbers, (..., tests)."""
    Counts: TypeAlias = Array | _Convertible | int | Sequence[int]
    """A whole number, or a list of them."""
    Labels: TypeAlias = Array | _Convertible | Sequence[str | float | None]
    """One number or string for each member."""
    Matrix: TypeAlias = Array | _Convertible | _Sparse | Sequence[Sequence[float]]
    """A dense or sparse matrix, (tests, members)."""
    Real: TypeAlias = Array | np.ndarray | np.floating | float
    """A formula's value, with the batch axes of the rates: in NumPy's float64, unless traced."""
    Table: TypeAlias = Any
    """For code that runs in NumPy on concrete arrays and in JAX on traced ones: either kind."""
else:
    Table = Array | np.ndarray
    Rate = Setting = Real = Shaped[ArrayLike, "..."] | Sequence
    Statuses = Shaped[ArrayLike, "... members"] | Sequence
    Readings = Shaped[ArrayLike, "... tests"] | Sequence
    Counts = Shaped[ArrayLike, ""] | Shaped[Any, " _"] | Sequence
    Labels = Shaped[Any, " members"] | Sequence
    Matrix = Shaped[Any, "tests members"] | Sequence
