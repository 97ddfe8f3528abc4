"""What all the sketch operators share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, TypeVar, cast

import numpy as np

from ... import _core
from ..._base.checks import MAX_SIDE, check_finite, check_int, is_plain, model_dtype
from ..._base.memory import require_memory
from ..._base.pickling import State, rebuild
from ..._base.types import Array
from ..._data.foreign import as_real_array, is_scipy_sparse
from ..._data.sparse_tensor import SparseTensor, as_sparse
from ..._numerics.dense_chain import dense_chain
from ..._numerics.hashing import MAX_BUCKETS
from ..._numerics.linalg import largest_magnitude, memory_order
from ..._runtime.random import Random, Seed, resolve_seed
from ..._runtime.threads import thread_count, using_threads
from ..tuning import Operators

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


T = TypeVar("T")


class Operator(ABC):
    """A random linear map from length `n` to length `size`. Its settings alone define it."""

    # Each kind of map draws from a stream of its own, so that equal seeds do not correlate them.
    _STREAM: ClassVar[int]
    __array_ufunc__ = None

    _settings: Mapping[str, Any]
    _tables: dict[Any, Any]

    def _fix(self, size: int, seed: Seed, **settings: Any) -> None:
        size = check_int(size, "size", least=1, most=MAX_BUCKETS)
        vars(self)["_settings"] = {**settings, "size": size, "seed": resolve_seed(seed)}
        vars(self)["_tables"] = {}

    def _kept(self, name: Any, nbytes: int, draw: Callable[[], T]) -> T:
        """A table that is drawn once if it is small, and otherwise for each call."""
        if (table := self._tables.get(name)) is None:
            table = draw()
            if nbytes <= Operators.kept_bytes:
                self._tables[name] = table
        return table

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

    @property
    def T(self) -> "Adjoint":
        """The adjoint, which maps length `size` back to length `n`: `S.T @ y`, or `rows @ S.T`."""
        return Adjoint(self)

    def __matmul__(self, a: Any) -> Any:
        """Sketch the first axis of an array, a SciPy sparse array or a SparseTensor."""
        data = a if _is_floats(a) or is_scipy_sparse(a) else as_operand(a, "the input")
        if data.shape[:1] != (self.n,):
            raise ValueError(
                f"the sketch takes a first axis of length {self.n}, "
                f"but the input has shape {data.shape}"
            )
        if isinstance(data, np.ndarray) and self._is_small(data):
            return finite_result(self._times_small(data), data)
        with using_threads():
            if isinstance(data, np.ndarray):
                self._require_room(data.shape[1:])
                return finite_result(self._times_dense(data), data)
            if isinstance(data, SparseTensor):
                return self._times_sparse(data)
            return self._times_scipy(data)

    def __rmatmul__(self, a: Any) -> Any:
        return _from_the_right(a, self.T)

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

        forward, adjoint = self.__matmul__, self.T.__matmul__
        return LinearOperator((self.size, self.n), forward, adjoint, forward, np.float64, adjoint)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other)["_settings"] == self._settings

    def __hash__(self) -> int:
        return hash((self._STREAM, *self._settings.values()))

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self._settings.items())
        return f"{type(self).__name__}({settings})"

    def __getstate__(self) -> State:
        return {"_settings": self._settings}

    def __setstate__(self, state: State) -> None:
        rebuild(self, **state["_settings"])

    def __setattr__(self, name: str, value: object = None) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} cannot be changed")

    __delattr__ = __setattr__

    @abstractmethod
    def _columns(self, indices: Array, rows: range) -> Array:
        """Some rows of some columns of the matrix, transposed."""

    @abstractmethod
    def _times_dense(self, array: Array) -> Array: ...

    @abstractmethod
    def _times_sparse(self, tensor: SparseTensor) -> Array | SparseTensor: ...

    def _is_small(self, array: Array) -> bool:
        work = self.size * max(array.size, len(array))
        return array.ndim <= 2 and work <= Operators.small_product

    def _times_small(self, array: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return self._kept("matrix", 0, self.to_matrix) @ array

    def _adjoint_small(self, sketches: Array) -> Array:
        return self._kept("matrix", 0, self.to_matrix).T @ sketches

    def _times_scipy(self, matrix: Any) -> Any:
        return like_input(self._times_sparse(cast(SparseTensor, as_sparse(matrix))), matrix)

    def _column_blocks(self) -> Iterator[tuple[slice, Array]]:
        step = max(Operators.block_numbers // self.size, 1)
        for start in range(0, self.n, step):
            indices = np.arange(start, min(start + step, self.n))
            yield slice(start, start + step), self._columns(indices, range(self.size))

    def _matrix(self) -> Array:
        matrix = np.empty((self.n, self.size))
        for chosen, columns in self._column_blocks():
            matrix[chosen] = columns
        return matrix.T

    def _adjoint(self, sketches: Array) -> Array:
        """The transpose times a matrix of float32 or float64."""
        parts = [dense_chain(columns, {1: sketches}) for _, columns in self._column_blocks()]
        return parts[0] if len(parts) == 1 else np.vstack(parts)

    def _require_room(self, sides: Sequence[int]) -> None:
        require_memory(16 * self.size * math.prod(sides), "the sketch", "lower size")


class Adjoint:
    """The transpose of an operator, as `S.T` gives it. Its results are dense."""

    __array_ufunc__ = None

    def __init__(self, operator: Operator) -> None:
        self.T = operator

    def __matmul__(self, a: Any) -> Array:
        operator, data = self.T, as_operand(a, "the input")
        if data.shape[:1] != (operator.size,):
            raise ValueError(
                f"the adjoint takes a first axis of length {operator.size}, "
                f"but the input has shape {data.shape}"
            )
        n, sides = operator.n, data.shape[1:]
        require_memory(8 * n * math.prod(sides), "the product", "pass fewer columns")
        array = data if isinstance(data, np.ndarray) else data.to_dense()
        matrix = array.reshape(len(array), -1).astype(model_dtype(array.dtype), copy=False)
        is_small = n * max(matrix.size, len(matrix)) <= Operators.small_product
        if is_small and np.vdot(matrix, matrix) < Operators.harmless**2:
            return (
                operator._adjoint_small(matrix).astype(matrix.dtype, copy=False).reshape(n, *sides)
            )
        check_finite(array, "the input")
        with using_threads(), np.errstate(over="ignore", invalid="ignore"):
            result = (
                operator._adjoint(matrix).astype(matrix.dtype, copy=False)
                if matrix.size
                else np.zeros((n, 0), matrix.dtype)
            )
            if largest_magnitude(matrix) > Operators.harmless:
                finite_result(result, array)
        return result.reshape(n, *sides)

    def __rmatmul__(self, a: Any) -> Any:
        return _from_the_right(a, self.T)

    def to_matrix(self) -> Array:
        """A dense array of shape (n, size)."""
        return self.T.to_matrix().T

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Adjoint) and other.T == self.T

    def __hash__(self) -> int:
        return hash((Adjoint, self.T))

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self.T, "T")

    def __repr__(self) -> str:
        return f"{self.T!r}.T"


def _from_the_right(a: Any, transpose: Operator | Adjoint) -> Any:
    """a @ M, as (Mᵀ aᵀ)ᵀ."""
    rows = a if _is_floats(a) or is_scipy_sparse(a) else as_real_array(a, "the input")
    if rows.ndim > 2:
        raise ValueError(f"a vector or a matrix can stand on the left, not shape {rows.shape}")
    return (transpose @ rows.T).T


def _is_floats(x: Any) -> bool:
    return type(x) is np.ndarray and x.dtype.kind == "f"


def as_operand(x: Any, name: str) -> Array | SparseTensor:
    if _is_floats(x):
        return x
    sparse = as_sparse(x)
    return as_real_array(x, name) if sparse is None else sparse


def check_length(n: int) -> int:
    return check_int(n, "n", least=1, most=MAX_SIDE)


def like_input(result: Array | SparseTensor, given: Any) -> Any:
    """A sparse result is given back in SciPy's form if the input came in it."""
    if isinstance(result, np.ndarray) or not is_scipy_sparse(given):
        return result
    import scipy.sparse

    kind = scipy.sparse.coo_matrix if scipy.sparse.isspmatrix(given) else scipy.sparse.coo_array
    return kind((result.values.copy(), tuple(result.coords.copy())), result.shape)


def has_finite_energy(array: Array) -> bool:
    """A quick test that every number is finite. It may also fail on very large ones."""
    if array.size <= Operators.small_result or not is_plain(array.dtype):
        return math.isfinite(np.vdot(array, array))
    ordered = array.transpose(memory_order(array))
    return math.isfinite(_core.measure_dense(ordered, 1.0, thread_count())[1])


def finite_result(result: Array, *inputs: Array, dtype: np.dtype[Any] | None = None) -> Array:
    """Round to the inputs' precision. A sum shows any NaN or infinity that went into it."""
    if dtype is None:
        dtype = model_dtype(inputs[0].dtype if len(inputs) == 1 else np.result_type(*inputs))
    if result.dtype != dtype:
        with np.errstate(over="ignore"):
            result = result.astype(dtype)
    if not has_finite_energy(result) and not np.isfinite(result).all():
        for array in inputs:
            check_finite(array, "the input")
        raise OverflowError(f"the result is too large for {result.dtype}; scale the data down")
    return result
