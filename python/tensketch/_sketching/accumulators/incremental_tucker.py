"""The accumulator for slabs that arrive in order."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ..._base.checks import (
    MAX_AXES,
    MAX_SIDE,
    check_finite,
    check_int,
    check_mode,
    check_one_goal,
    check_rel_error,
)
from ..._base.files import Archive
from ..._base.pickling import public
from ..._base.types import Array, Shape
from ..._data.foreign import as_real_array, labelling_of, unwrapped
from ..._data.labels.alignment import Alignment
from ..._data.labels.labelling import Labelling, saved_labelling
from ..._data.sparse_tensor import as_sparse
from ..._models.tucker.algebra import clip_ranks, first_ranks, parse_ranks
from ..._models.tucker.model import Tucker
from ..._runtime.steps import Monitor
from ..._runtime.threads import using_threads
from .base import SavedSketch
from .recovery import recovered
from .slab_intake import Goal, Intake, appended, empty_intake
from .slab_update import GrowingRows, Summary
from .tucker_maps import OpenShape


@public
class IncrementalTucker(SavedSketch):
    """A Tucker model that is kept up to date as slabs arrive in order along one mode.

    It holds a model of the slabs so far at about twice the rank, and turns its subspaces towards
    each new slab. As they are chosen after the data is seen, the error is within a few per cent of
    that of `ts.tucker` in memory. No seed is needed: the same slabs give the same model.

    Cost: O(rank) for each entry. At a fixed rank, only the rows of the growing mode's factor add
    memory.

    Args:
        rank: An int, or one for each mode. Give this or `rel_error`.
        rel_error: The relative error that the model must meet whenever it is recovered. The ranks
            then follow the data.
        mode: The mode along which the slabs arrive.

    Example:
        >>> stream = ts.IncrementalTucker(rel_error=1e-6)
        >>> for t in range(40):
        ...     stream.append(np.sin(np.indices((1, 20, 30)).sum(axis=0) / 9 + t / 7))
        >>> model = stream.recover()
        >>> model.shape, model.rank
        ((40, 20, 30), (2, 2, 2))
    """

    _KIND = "incremental-tucker"

    def __init__(
        self,
        rank: int | Sequence[int] | None = None,
        *,
        rel_error: float | None = None,
        mode: int = 0,
    ) -> None:
        check_one_goal(rank, rel_error, needed=True)
        self._rank: int | tuple[int, ...] | None = None
        if np.iterable(rank) and not isinstance(rank, str):
            self._rank = tuple(check_int(number, "rank", least=1) for number in rank)
            check_mode(mode, len(self._rank))
        elif rank is not None:
            self._rank = check_int(rank, "rank", least=1)
        self._rel_error = None if rel_error is None else check_rel_error(rel_error)
        self._mode = check_int(mode, "mode", least=-MAX_AXES)
        self._labelling = Labelling()
        self._state: tuple[Goal, Intake] | None = None  # from the first slab on

    @property
    def shape(self) -> Shape | None:
        """The shape of the slabs so far, joined. Before the first it is None."""
        if self._state is None:
            return None
        goal, intake = self._state
        sides = intake.buffer.shape[1:]
        return (*sides[: goal.mode], intake.length, *sides[goal.mode :])

    @property
    def nbytes(self) -> int:
        """The memory that is held between calls."""
        return sum(array.nbytes for array in self._archive().arrays.values())

    def append(self, slab: Any, *, threads: int | None = None) -> None:
        """Add a slab at the end of the growing mode. If it is refused, nothing changes.

        Args:
            slab: An array of any thickness, which is not kept. A sparse one is made dense. A single
                slice may lack the growing axis, once the order is known from an earlier slab or
                from a rank for each mode. The model gets an xarray's names, and its coordinates
                in the modes that do not grow. Later slabs are lined up with those, or refused.
            threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.
        """
        sparse = as_sparse(data := unwrapped(slab))
        array = as_real_array(data, "the slab") if sparse is None else sparse.to_dense()
        shape = self._open(self.shape or self._checked(array).shape)
        offset = [None if side is None else 0 for side in shape]  # new slices have their own labels
        placement = Alignment(shape, self._labelling).placed(
            labelling_of(slab), array.shape, offset
        )
        array = self._checked(placement.of_array(array))
        if array.size == 0:
            return
        with using_threads(threads):
            goal, intake = self._state or self._first_state(array.shape)
            self._state = goal, appended(intake, goal, array)
        self._labelling = placement.labelling

    def recover(self, *, threads: int | None = None) -> Tucker:
        """The model of the slabs so far. More can be appended afterwards.

        Args:
            threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.

        Returns:
            A Tucker model, whose rank is lower than was asked for while the slices are too few
            for it. Its report's error is the sum of what the steps have dropped, which is marked
            as an estimate.
        """
        if self._state is None:
            raise ValueError("there are no slabs yet; append one first")
        goal, intake = self._state
        with using_threads(threads):
            return recovered(intake, goal, self._labelling, 0, Monitor())

    def __repr__(self) -> str:
        goal = f"rel_error={self._rel_error}" if self._rank is None else f"rank={self._rank}"
        return f"IncrementalTucker({goal}, mode={self._mode}, shape={self.shape})"

    def _open(self, shape: Shape) -> OpenShape:
        mode = check_mode(self._mode, len(shape))
        return (*shape[:mode], None, *shape[mode + 1 :])

    def _checked(self, array: Array) -> Array:
        shape = self.shape
        given, known = array.shape, shape or self._rank
        order = len(known) if isinstance(known, tuple) else array.ndim
        if not 2 <= order <= MAX_AXES:
            raise ValueError(
                f"a slab must have from 2 to {MAX_AXES} modes, not {order}; "
                "a first single slice needs its axis of length 1, as in slab[np.newaxis]"
            )
        mode = check_mode(self._mode, order)
        if array.ndim == order - 1:
            array = np.expand_dims(array, mode)
        if array.ndim != order:
            raise ValueError(f"the slab has shape {given}, but the tensor has {order} modes")
        for axis, side in enumerate(array.shape):
            if axis != mode and shape is not None and side != shape[axis]:
                raise ValueError(
                    f"the slab has shape {given}, but the tensor so far has shape {shape}, "
                    f"and only mode {mode} grows"
                )
            if axis != mode and side == 0:
                raise ValueError(f"mode {axis} has length 0")
        return array

    def _first_state(self, shape: Shape) -> tuple[Goal, Intake]:
        mode = check_mode(self._mode, len(shape))
        endless = (*shape[:mode], MAX_SIDE, *shape[mode + 1 :])
        if self._rank is None:
            ranks = first_ranks((1,) * len(shape))
        else:
            ranks = clip_ranks(parse_ranks(self._rank, endless, range(len(shape))), endless)
        goal = Goal(mode, ranks, self._rel_error)
        return goal, empty_intake(goal, shape)

    def _archive(self) -> Archive:
        asked = {"rank": self._rank, "rel_error": self._rel_error, "mode": self._mode}
        if self._state is None:
            return Archive(self._KIND, {"asked": asked}, {})
        goal, (summary, ranks, buffer, waiting, is_float32) = self._state
        core, bases, rows, *totals = summary
        settings, labels = self._labelling.saved()
        settings |= {"asked": asked, "first_ranks": goal.ranks}
        settings |= {"ranks": ranks, "waiting": waiting, "is_single": is_float32}
        settings |= {"runs": len(rows.runs), **dict(zip(_TOTALS, totals, strict=True))}
        arrays = {"core": core, "buffer": buffer} | {f"basis_{m}": b for m, b in bases.items()}
        for number, (run, turn) in enumerate(zip(*rows, strict=True)):
            arrays |= {f"run_{number}": run, f"turn_{number}": turn}
        return Archive(self._KIND, settings, arrays | labels)

    @classmethod
    def _from_archive(cls, archive: Archive) -> Self:
        saved, stream = archive.settings, cls(**archive.settings["asked"])
        if "ranks" not in saved:
            return stream
        arrays = {
            name: np.array(array, np.float64)
            for name, array in archive.arrays.items()
            if not name.startswith(("labels_", "coordinate_"))
        }
        for name, array in arrays.items():
            check_finite(array, name)
        core, runs = arrays["core"], range(saved["runs"])
        mode = check_mode(saved["asked"]["mode"], core.ndim)
        bases = {m: arrays[f"basis_{m}"] for m in range(core.ndim) if m != mode}
        rows = GrowingRows(
            *(tuple(arrays[f"{kind}_{n}"] for n in runs) for kind in ("run", "turn"))
        )
        summary = Summary(core, bases, rows, *(saved[name] for name in _TOTALS))
        buffer, waiting = arrays["buffer"], saved["waiting"]
        before, after = buffer.shape[1 : mode + 1], buffer.shape[mode + 1 :]
        shapes = [f if f is None else f.shape for f in summary.parts(mode).factors]
        wanted = list(zip((*before, summary.length, *after), core.shape, strict=True))
        if shapes != wanted or not 0 <= waiting <= len(buffer):
            raise ValueError("its arrays do not fit each other")
        stream._labelling = saved_labelling(archive, (*before, 0, *after))
        intake = Intake(summary, tuple(saved["ranks"]), buffer, waiting, saved["is_single"])
        stream._state = Goal(mode, tuple(saved["first_ranks"]), stream._rel_error), intake
        return stream


_TOTALS = "length", "scale", "energy", "lost", "lost_later"
