"""The tensor-train model."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._base.checks import check_choice, check_modes, check_one_goal, check_real
from ..._base.pickling import State, archive_as_state, public, users_attributes
from ..._base.types import Array, Shape
from ..._numerics.exponents import Scaled, with_exponent
from ..._numerics.tree import Tree
from ..._runtime.random import Random, Seed, resolve_seed
from ..._runtime.threads import using_threads
from ..base import archive_of, described
from ..export import as_tensorly
from ..report import warn_if_missed
from .algebra import Cores
from .base import TreeModel, checked_cores, real_cores
from .train_algebra import (
    Train,
    as_form,
    as_train,
    constant,
    hadamard,
    inner_product,
    scaled,
    summed,
    summed_over,
)
from .train_rounding import METHODS, round_sum, sum_ranks, turned_sum


@public
class TensorTrain(TreeModel):
    """A chain of cores, each shaped (left, length, right), as in TensorLy and teneva.

    Trains add, subtract and multiply elementwise, with each other and with numbers. A sum keeps its
    terms apart until its cores are needed, so `sum(trains).round(rank)` never forms them.

    Cost: a train of rank r stores r² numbers for each slice of each mode, and one entry takes
    O(order * r²) to compute. A sum adds the ranks, and a product multiplies them.

    Args:
        cores: An array for each mode. Each core's right bond has the size of the next one's left
            bond, and the bonds at the two ends have size 1.

    Example:
        >>> ones = ts.TensorTrain([np.ones((1, 3, 1)), np.ones((1, 4, 1))])
        >>> (ones + 2 * ones).rank, round(ones.inner(ones * ones))
        ((2,), 12)
    """

    _KIND = "train"
    __array_priority__ = 100  # so that a NumPy number times a train is a train

    _terms: list[Train]
    # Arithmetic shares arrays between trains, and a user may change those that `cores` gave out.
    # No array is both, so whichever comes second makes a copy.
    _is_shared = _is_given_out = False

    def __init__(self, cores: Sequence[ArrayLike]) -> None:
        arrays = real_cores(cores)
        if len(arrays) < 2:
            raise ValueError(f"a train needs two or more cores, not {len(arrays)}")
        for mode, core in enumerate(arrays):
            if core.ndim != 3:
                raise ValueError(f"core {mode} has shape {core.shape}, not (left, length, right)")
        if (ends := (len(arrays[0]), arrays[-1].shape[2])) != (1, 1):
            raise ValueError(f"the bonds at a train's two ends must have size 1, not {ends}")
        form = as_form([core.transpose(1, 0, 2) for core in arrays])
        self._terms = [as_train(checked_cores(*form))]

    @classmethod
    def _wrap(cls, form: Cores) -> Self:
        return cls._of_terms([as_train(form)])

    @classmethod
    def _of_terms(cls, terms: list[Train], is_shared: bool = False) -> Self:
        model = cls.__new__(cls)
        model._terms, model._is_shared = terms, is_shared
        return model

    def _terms_to_share(self) -> list[Train]:
        if self._is_given_out:
            return [[core.copy() for core in self._terms[0]]]
        self._is_shared = True
        return self._terms

    def __getstate__(self) -> State:
        """The terms of a sum stay apart, since their joint cores may be far larger."""
        first = archive_of(described(self._of_terms(self._terms[:1]), self._labelling, self.report))
        state = {"_saved": archive_as_state(first), "_other_terms": self._terms[1:]}
        return state | users_attributes(vars(self))

    def __setstate__(self, state: State) -> None:
        super().__setstate__(state)
        self._terms += state["_other_terms"] if "_saved" in state else state["_terms"][1:]
        vars(self).pop("_form", None)

    @functools.cached_property
    def _form(self) -> Cores:  # type: ignore[override]
        return as_form(summed(self._terms))

    def _as_it_is_cut(self) -> Cores:
        return turned_sum(self._terms)

    @property
    def cores(self) -> list[Array]:
        """An array of shape (left, length, right) for each mode.

        Changing them in place changes this train and no other. A sum is from now on one term.
        """
        own = as_train(self._form)
        if self._is_shared and len(self._terms) == 1:
            own = [core.copy() for core in own]
            self._form = as_form(own)
        self._terms, self._is_shared, self._is_given_out = [own], False, True
        return [core.transpose(1, 0, 2) for core in own]

    @property
    def shape(self) -> Shape:
        """The tensor's shape."""
        return tuple(map(len, self._terms[0]))

    @property
    def rank(self) -> Shape:
        """The size of each bond between two cores."""
        return sum_ranks(self._terms)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the numbers in the cores."""
        return max([term[0].dtype for term in self._terms])

    def round(
        self,
        rank: int | Sequence[int] | None = None,
        *,
        rel_error: float | None = None,
        method: str = "auto",
        seed: Seed = 0,
        threads: int | None = None,
    ) -> "TensorTrain":
        """Approximate this train by one of lower rank.

        Cost: from rank R to r, "deterministic" (Oseledets) takes O(R³) for each slice of a core.
        "randomized" takes O(R² r), and for a sum only that of its terms.

        Args:
            rank: The highest rank to keep. An int, or one for each bond.
            rel_error: The error that is allowed, relative to this train. Every method meets it: a
                sketch is checked against the terms, and widened until it does. With `rank` as
                well, no bond exceeds that, and an AccuracyWarning says if the error is then missed.
            method: "deterministic" is within √(order − 1) of the best error. "randomized" sketches
                the train. "auto" takes the cheaper.
            seed: An int, a NumPy Generator or None, for the randomized method.
            threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.

        Returns:
            A new train. Its report's error is an estimate relative to the data.
        """
        check_one_goal(rank if rel_error is None else None, rel_error, needed=True)
        tree = Tree.path(self.ndim)
        ranks = None if rank is None else self._goal(tree, rank, None)[0]
        fraction = 0.0 if rel_error is None else self._goal(tree, None, rel_error)[1]
        check_choice(method, "method", METHODS)
        with using_threads(threads):
            cut, lost = round_sum(self._terms, ranks, fraction, method, Random(resolve_seed(seed)))
            if lost is None and self._report is not None and (norm := self._form.norm()).mantissa:
                lost = max(1 - cut.norm().over(norm) ** 2, 0.0)
            rounded = self._cut(cut, lost or 0.0)
        warn_if_missed(rel_error, math.sqrt(lost or 0.0), rounded.rank, "raise rank")
        return rounded

    def sum(self, modes: int | str | Sequence[int | str] | None = None) -> Any:
        """Sum the entries over some modes, from the cores alone.

        Args:
            modes: A mode or several, by number or name. By default all of them.

        Returns:
            A train of the other modes, with their names and labels. If one mode is left it is a
            vector, and if none is, a float.

        Example:
            >>> ones = ts.TensorTrain([np.ones((1, side, 1)) for side in (2, 3, 4)])
            >>> ones.sum(), ones.sum([0, 2]).tolist(), ones.sum(1).shape
            (24.0, [8.0, 8.0, 8.0], (2, 4))
        """
        given = [modes] if isinstance(modes, str | numbers.Integral) else modes
        chosen = check_modes(given, self.ndim, self._labelling.mode_names)
        kept = [mode for mode in range(self.ndim) if mode not in chosen]
        own = self._terms_to_share() if len(kept) > 1 else self._terms
        with using_threads():
            terms = [summed_over(term, chosen) for term in own]
        if not kept:
            return Scaled.total(Scaled(core.item(), at) for (core,), at in terms).value("the sum")
        if len(kept) == 1:
            vectors = [with_exponent(*term, np.dtype(np.float64))[0].ravel() for term in terms]
            return np.sum(vectors, axis=0).astype(self.dtype)
        train = self._of_terms([with_exponent(*term, self.dtype) for term in terms], True)
        return described(train, self._labelling.transposed(kept)._replace(table=None), None)

    def inner(self, other: "TensorTrain") -> float:
        """The sum of the products of the two trains' entries.

        It raises an OverflowError if that is too large for float64.

        Args:
            other: A train of the same shape.

        Returns:
            The inner product, which is computed from the cores alone.
        """
        self._check_partner(other)
        with using_threads():
            products = [inner_product(a, b) for a in self._terms for b in other._terms]
        return Scaled.total(products).value("the inner product")

    def error(self, x: Any, *, comm: Any = None) -> float:
        """The relative Frobenius error, ‖x − model‖ / ‖x‖.

        Args:
            x: Another train, or any tensor that `ts.tt` takes.
            comm: An mpi4py communicator, if each rank passes its share of the data.

        Returns:
            The error, which is 0 for an exact model and 1 for a model of zeros.
        """
        if not isinstance(x, TensorTrain):
            return super().error(x, comm=comm)
        with using_threads():
            return (x - self)._form.norm().over(x._form.norm())

    def to_tensorly(self) -> Any:
        """Convert the train for TensorLy, which must be installed.

        Returns:
            A `TTTensor` with the same cores.
        """
        from tensorly import transpose
        from tensorly.tt_tensor import TTTensor

        return TTTensor([transpose(core, (1, 0, 2)) for core in as_tensorly(as_train(self._form))])

    def __add__(self, other: "TensorTrain | float") -> "TensorTrain":
        if isinstance(other, TensorTrain):
            self._check_partner(other)
            return self._of_terms(self._terms_to_share() + other._terms_to_share(), True)
        if not isinstance(other, numbers.Real):
            return NotImplemented
        number = check_real(other, "the number")
        more: list[Train] = [constant(self.shape, number, self.dtype)] if number else []
        return self._of_terms(self._terms_to_share() + more, True)

    __radd__ = __add__

    def __sub__(self, other: "TensorTrain | float") -> "TensorTrain":
        if isinstance(other, TensorTrain):
            return self + -other
        return self + -float(other) if isinstance(other, numbers.Real) else NotImplemented

    def __rsub__(self, other: float) -> "TensorTrain":
        return (-self).__add__(other)

    def __neg__(self) -> "TensorTrain":
        return self * -1

    def __mul__(self, other: "TensorTrain | float") -> "TensorTrain":
        if isinstance(other, TensorTrain):
            self._check_partner(other)
            return self._of_terms([hadamard(a, b) for a in self._terms for b in other._terms])
        if not isinstance(other, numbers.Real):
            return NotImplemented
        factor = check_real(other, "the factor")
        return self._of_terms([scaled(term, factor) for term in self._terms_to_share()], True)

    __rmul__ = __mul__

    def __truediv__(self, other: float) -> "TensorTrain":
        return self * (1 / float(other)) if isinstance(other, numbers.Real) else NotImplemented

    def _check_partner(self, other: "TensorTrain") -> None:
        if not isinstance(other, TensorTrain):
            raise TypeError(f"expected a TensorTrain, not {type(other).__name__}")
        if other.shape != self.shape:
            raise ValueError(f"the trains have different shapes, {self.shape} and {other.shape}")
