"""What the operators on tensors share: they have a map for each mode."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._base.checks import check_finite, check_modes, check_shape, model_dtype
from ..._base.types import Array, Shape
from ..._data.foreign import is_scipy_sparse
from ..._data.sparse_tensor import SparseTensor, coo_of
from ..._runtime.threads import using_threads
from .base import Operator, as_operand, finite_result, has_finite_energy, like_input

# For each mode of the data that is sketched, the operator's mode whose map it takes.
Roles = Mapping[int, int]


class Factor(NamedTuple):
    """Some rows of a matrix, whose other rows are zero. They are dense or in CSC form."""

    indices: Array
    rows: Any

    @classmethod
    def of(cls, matrix: Any, dtype: np.dtype[Any]) -> "Factor":
        if not isinstance(matrix, SparseTensor):
            return cls(np.arange(matrix.shape[0]), matrix.astype(dtype, copy=False))
        if matrix.nnz == 0:
            return cls(np.arange(1), np.zeros((1, matrix.shape[1]), dtype))
        from scipy.sparse import csc_array

        coo = coo_of(matrix)
        places = coo.ids[0], coo.slices[1][coo.ids[1]]
        shape = coo.slices[0].size, matrix.shape[1]
        return cls(coo.slices[0], csc_array((matrix.values.astype(dtype), places), shape))

    @property
    def width(self) -> int:
        return self.rows.shape[1]


def _is_ready_csc(matrix: Any) -> bool:
    """Whether it can be used as it is, like the transpose of a CSR matrix of features."""
    if not is_scipy_sparse(matrix) or matrix.format != "csc" or matrix.dtype.kind != "f":
        return False
    has_few_rows = matrix.shape[0] <= matrix.nnz == len(matrix.data)
    return has_few_rows and has_finite_energy(matrix.data)


def check_tensor_shape(shape: Any) -> Shape:
    if not (sides := check_shape(shape)):
        raise ValueError("shape is empty; it needs at least one mode")
    return sides


class TensorOperator(Operator):
    """Acts on the row-major flattening of `shape`."""

    @property
    def shape(self) -> Shape:
        """The shape of the tensors that are sketched."""
        return self._settings["shape"]

    @property
    def n(self) -> int:
        """The number of cells in such a tensor."""
        return math.prod(self._settings["shape"])

    def apply(self, x: Any, modes: Sequence[int] | None = None) -> Any:
        """Sketch some modes of a tensor.

        Args:
            x: A dense or sparse tensor.
            modes: The modes of `x` that match `shape`. By default they are the leading ones. If `x`
                has exactly that shape, `modes` may name only some of them, which sketches an
                unfolding.

        Returns:
            A tensor with the sketch's axis first, and then the modes that were not sketched. A
            hashed sketch of sparse data stays sparse where a dense one would be larger than the
            data.
        """
        data = as_operand(x, "the input")
        roles = self._roles(data.shape, modes)
        if isinstance(data, np.ndarray) and modes is None and data.flags.c_contiguous:
            flat = data.reshape(self.n, *data.shape[len(roles) :])
            if self._is_small(flat):
                return finite_result(self._times_small(flat), data)
        with using_threads():
            if isinstance(data, SparseTensor):
                return like_input(self._apply_sparse(data, roles), x)
            self._require_room([side for mode, side in enumerate(data.shape) if mode not in roles])
            return finite_result(self._apply_dense(data, roles), data)

    def kron(self, matrices: Sequence[ArrayLike | None]) -> Array:
        """Sketch a Kronecker product of matrices without forming it.

        Args:
            matrices: A dense or sparse matrix for each mode, with a row for each of its slices.
                None leaves that mode out, as `apply` does for an unfolding.

        Returns:
            An array with `size` rows, and a column for each combination of the matrices' columns,
            in the order of `np.kron`.
        """
        if (product := self._of_small(matrices, True)) is not None:
            return product
        given = self._checked_matrices(matrices)
        self._require_room([factor.width for factor in given.values()])
        return _checked_product(self._kron, given)

    def khatri_rao(self, matrices: Sequence[ArrayLike | None]) -> Array:
        """Sketch a Khatri-Rao (column-wise Kronecker) product without forming it.

        Args:
            matrices: As for `kron`, all with the same number of columns. A sparse matrix costs
                time and memory for its non-zeros only.

        Returns:
            An array with `size` rows and that number of columns.
        """
        if (product := self._of_small(matrices, False)) is not None:
            return product
        given = self._checked_matrices(matrices)
        widths = [factor.width for factor in given.values()]
        if len(set(widths)) > 1:
            raise ValueError(f"the matrices must have equally many columns, but they have {widths}")
        self._require_room(widths[:1])
        return _checked_product(self._khatri_rao, given)

    def __matmul__(self, a: Any) -> Any:
        """Sketch a first axis that is the flattening of `shape`, or leading axes of that shape."""
        shape = a.shape if hasattr(a, "shape") else np.shape(a)
        if shape[:1] != (self.n,) and shape[: len(self.shape)] == self.shape:
            return self.apply(a)
        return super().__matmul__(a)

    def _times_dense(self, array: Array) -> Array:
        roles = {mode: mode for mode in range(len(self.shape))}
        return self._apply_dense(array.reshape(*self.shape, *array.shape[1:]), roles)

    def _of_small(self, matrices: Sequence[Any], is_kron: bool) -> Array | None:
        """The result for small and valid float64 matrices, if there is a quicker way to it."""
        return None

    def _unflattened(self, indices: Array) -> list[Array]:
        """Like np.unravel_index, for shapes of any size."""
        columns = []
        for side in reversed(self.shape):
            indices, last = np.divmod(indices, side)
            columns.append(last)
        return columns[::-1]

    def _roles(self, shape: Shape, modes: Sequence[int] | None) -> Roles:
        order = len(self.shape)
        chosen = range(min(order, len(shape))) if modes is None else check_modes(modes, len(shape))
        if len(chosen) < order == len(shape):
            roles = {mode: mode for mode in chosen}
        elif len(chosen) == order:
            roles = {mode: role for role, mode in enumerate(chosen)}
        else:
            raise ValueError(
                f"the sketch has shape {self.shape}, but {len(chosen)} modes of an input of "
                f"shape {shape} were given"
            )
        for mode, role in roles.items():
            if shape[mode] != self.shape[role]:
                raise ValueError(
                    f"mode {mode} of the input has length {shape[mode]}, "
                    f"but mode {role} of the sketch has length {self.shape[role]}"
                )
        return roles

    def _checked_matrices(self, matrices: Sequence[ArrayLike | None]) -> dict[int, Factor]:
        if len(matrices) != len(self.shape):
            raise ValueError(
                f"the sketch has {len(self.shape)} modes, but there are {len(matrices)} matrices"
            )
        given = {}
        for mode, (matrix, side) in enumerate(zip(matrices, self.shape, strict=True)):
            if matrix is None:
                continue
            data: Any = matrix if _is_ready_csc(matrix) else as_operand(matrix, f"matrix {mode}")
            if data.ndim != 2 or data.shape[0] != side or data.shape[1] == 0:
                raise ValueError(f"matrix {mode} has shape {data.shape}, but needs {side} rows")
            given[mode] = data
        if not given:
            raise ValueError("every matrix is None")
        dtype = model_dtype(np.result_type(*[data.dtype for data in given.values()]))
        return {mode: Factor.of(data, dtype) for mode, data in given.items()}

    @abstractmethod
    def _apply_dense(self, array: Array, roles: Roles) -> Array: ...

    @abstractmethod
    def _apply_sparse(self, tensor: SparseTensor, roles: Roles) -> Array | SparseTensor: ...

    @abstractmethod
    def _kron(self, factors: Mapping[int, Factor]) -> Array: ...

    @abstractmethod
    def _khatri_rao(self, factors: Mapping[int, Factor]) -> Array: ...


def _checked_product(
    multiply: Callable[[Mapping[int, Factor]], Array], factors: Mapping[int, Factor]
) -> Array:
    """The result shows any NaN or infinity, so the matrices are searched only then."""
    with using_threads(), np.errstate(over="ignore", invalid="ignore"):
        try:
            return finite_result(multiply(factors), dtype=precision_of(factors))
        except OverflowError as error:
            overflow = error
    for mode, factor in factors.items():
        if isinstance(factor.rows, np.ndarray):
            check_finite(factor.rows, f"matrix {mode}")
    raise overflow


def precision_of(factors: Mapping[int, Factor]) -> np.dtype[Any]:
    return next(iter(factors.values())).rows.dtype
