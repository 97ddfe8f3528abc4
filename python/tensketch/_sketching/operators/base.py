"""What all the sketch operators share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import numpy as np

from ... import _core
from ..._base.checks import MAX_SIDE, check_finite, check_int, model_dtype
from ..._base.memory import require_memory
from ..._base.pickling import State, rebuild
from ..._base.types import Array
from ..._data.foreign import as_real_array, is_scipy_sparse
from ..._data.sparse_tensor import SparseTensor, as_sparse
from ..._numerics.hashing import MAX_BUCKETS
from ..._numerics.linalg import memory_order
from ..._runtime.random import Random, Seed, resolve_seed
from ..._runtime.threads import thread_count, using_threads

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

# The most numbers of a random map that are generated at once.
MAP_BLOCK = 1 << 21


class Operator(ABC):
    """A random linear map from length `n` to length `size`. It holds only its settings."""

    # Each kind of map draws from a stream of its own, so that equal seeds do not correlate them.
    _STREAM: ClassVar[int]
    __array_ufunc__ = None

    _settings: Mapping[str, Any]

    def _fix(self, size: int, seed: Seed, **settings: Any) -> None:
        size = check_int(size, "size", least=1, most=MAX_BUCKETS)
        vars(self)["_settings"] = {**settings, "size": size, "seed": resolve_seed(seed)}

    @property
    def n(self) -> int:
        """The length of the vectors that are sketched."""
        return self._settings["n"]

    @property
    def size(self) -> int:
        """The length of a sketch."""
        return self._settings["size"]

    @property
    def seed(self) -> int:
        """The seed that fixes the map."""
        return self._settings["seed"]

    @property
    def _random(self) -> Random:
        return Random(self.seed, self._STREAM)

    def __matmul__(self, a: Any) -> Any:
        """Sketch the first axis of an array, a SciPy sparse array or a SparseTensor."""
        sparse = a if is_scipy_sparse(a) else as_sparse(a)
        data = as_real_array(a, "the input") if sparse is None else sparse
        if data.ndim == 0 or data.shape[0] != self.n:
            raise ValueError(
                f"the sketch takes a first axis of length {self.n}, "
                f"but the input has shape {data.shape}"
            )
        with using_threads():
            if isinstance(data, np.ndarray):
                return finite_result(self._times_dense(data), data)
            if isinstance(data, SparseTensor):
                return self._times_sparse(data)
            return self._times_scipy(data)

    def to_matrix(self) -> Array:
        """Write the operator out as a matrix.

        Returns:
            A dense array of shape (size, n).
        """
        require_memory(8 * self.size * self.n, "the matrix", "apply the operator with @")
        with using_threads():
            return self._matrix()

    def as_linear_operator(self) -> "LinearOperator[np.float64]":
        """Wrap the operator for SciPy's iterative solvers.

        Returns:
            A `LinearOperator` of shape (size, n), which can also apply the transpose.
        """
        from scipy.sparse.linalg import LinearOperator

        def adjoint(sketches: Array) -> Array:
            matrix = as_real_array(sketches, "the input").reshape(self.size, -1)
            require_memory(8 * self.n * matrix.shape[1], "the product", "pass fewer columns")
            with using_threads():
                return self._adjoint(matrix)

        forward = self.__matmul__
        return LinearOperator((self.size, self.n), forward, adjoint, forward, np.float64, adjoint)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((self._STREAM, *self._settings.values()))

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self._settings.items())
        return f"{type(self).__name__}({settings})"

    def __setstate__(self, state: State) -> None:
        rebuild(self, **state["_settings"])

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} cannot be changed")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} cannot be changed")

    @abstractmethod
    def _columns(self, indices: Array, rows: range) -> Array:
        """Some rows of some columns of the matrix, transposed."""

    @abstractmethod
    def _times_dense(self, array: Array) -> Array: ...

    @abstractmethod
    def _times_sparse(self, tensor: SparseTensor) -> Array | SparseTensor: ...

    def _times_scipy(self, matrix: Any) -> Any:
        tensor = as_sparse(matrix)
        assert tensor is not None
        return like_input(self._times_sparse(tensor), matrix)

    def _column_blocks(self) -> Iterator[tuple[slice, Array]]:
        step = max(MAP_BLOCK // self.size, 1)
        for start in range(0, self.n, step):
            indices = np.arange(start, min(start + step, self.n))
            yield slice(start, start + step), self._columns(indices, range(self.size))

    def _matrix(self) -> Array:
        matrix = np.empty((self.n, self.size))
        for chosen, columns in self._column_blocks():
            matrix[chosen] = columns
        return matrix.T

    def _adjoint(self, sketches: Array) -> Array:
        return np.vstack([columns @ sketches for _, columns in self._column_blocks()])

    def _require_room(self, sides: Sequence[int]) -> None:
        require_memory(16 * self.size * math.prod(sides), "the sketch", "lower size")


def check_length(n: int) -> int:
    return check_int(n, "n", least=1, most=MAX_SIDE)


def like_input(result: Array | SparseTensor, given: Any) -> Any:
    """A sparse result is given back in SciPy's form if the input came in it."""
    if isinstance(result, np.ndarray) or not is_scipy_sparse(given):
        return result
    import scipy.sparse

    kind = scipy.sparse.coo_matrix if scipy.sparse.isspmatrix(given) else scipy.sparse.coo_array
    return kind((result.values.copy(), tuple(result.coords.copy())), result.shape)


def finite_result(result: Array, *inputs: Array, dtype: np.dtype[Any] | None = None) -> Array:
    """Round to the inputs' precision. A sum shows any NaN or infinity that went into it."""
    with np.errstate(over="ignore"):
        result = result.astype(dtype or model_dtype(np.result_type(*inputs)), copy=False)
    if result.size == 0:
        return result
    _, squares = _core.measure_dense(result.transpose(memory_order(result)), 1.0, thread_count())
    if not math.isfinite(squares) and not np.isfinite(result).all():
        for array in inputs:
            check_finite(array, "the input")
        raise OverflowError(f"the result is too large for {result.dtype}; scale the data down")
    return result
