"""Type aliases used by every stage."""

from typing import Any, TypeAlias

from numpy.random import Generator, RandomState
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: An array, a pandas, polars or Arrow table, a sparse matrix or a Dask array: no one type has them.
TableLike: TypeAlias = Any
#: A NumPy array or a SciPy sparse array.
Matrix: TypeAlias = Any
Seed: TypeAlias = int | Generator | RandomState | None
