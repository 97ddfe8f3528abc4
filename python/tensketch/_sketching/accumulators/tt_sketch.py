"""The tensor-train sketch: an accumulator from which a train is recovered in one pass."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ..._base.checks import check_flag, check_int, check_one_goal, check_rel_error, check_shape
from ..._base.files import Archive
from ..._base.pickling import public
from ..._base.types import Shape
from ..._models.base import described
from ..._models.report import Report, warn_if_missed, warn_if_sketch_was_small
from ..._models.tree.algebra import Cores, trimmed, truncated
from ..._models.tree.base import at_true_scale, network_of
from ..._models.tree.train import TensorTrain
from ..._numerics.hashing import MAX_BUCKETS
from ..._numerics.linalg import energy, largest_magnitude, unit_scale
from ..._numerics.tree import Tree, clip_bonds, parse_bonds
from ..._runtime.random import Random, Seed, resolve_seed
from ..._runtime.steps import Monitor
from ..._runtime.threads import using_threads
from ..._sources.linear_sketches import ESTIMATE_MARGIN
from ..._sources.protocol import LinearSketch
from .base import Accumulator
from .tree_maps import Design, checked_widths, from_stored, planned_maps, require_room_for
from .tree_sketches import ChainSketch, stored_sketches


@public
class TTSketch(Accumulator):
    """A linear summary of a tensor, from which a tensor train can be recovered.

    It is the sketch of `ts.methods.Sketch`, and recovers a tensor of exactly its rank in over 99
    runs of 100.

    Cost: a non-zero takes O(order) at any width. The sketch holds size * width numbers for each
    slice of each mode, and 4096 that estimate a model's error. Where that would pass 1 GiB, it has
    an `inner_width`. It then holds inner_width * width numbers for each slice, as few as 6 rank².

    Args:
        shape: The tensor's shape.
        rank: The rank that `recover` gives by default. An int, or one for each bond.
        width: The rank that is sketched, and the most that can be recovered. By default 4 rank, or
            as little as 2 rank to keep the sketch within 1 GiB.
        size: The buckets of each CountSketch. By default 100 times the width, or fewer to keep the
            sketch within 256 MiB, but enough to keep the fibres of this rank apart.
        inner_width: The rows to which a sparse map reduces those buckets. By default there is no
            such map, unless the sketch is large and `size` is not given.
        outer_size: The buckets of the CountSketch that is applied to the later modes. By default
            512 times the sum of the squared ranks if `paired`, and otherwise 4096 or 16 width.
        paired: Whether each index goes to two buckets, and each bucket to about 16 of the columns.
            False gives the paper's maps, at O(order * width) for a non-zero. Two of k entries that
            stand alone then collide with probability about order * k² / 4096.
        signed: Whether a paired sketch gives the cells of short modes random signs. False is only
            for merging with sketches of version 0.2, and is less accurate on smooth data.
        seed: Sketches can be merged only if they have the same.

    Example:
        >>> sketch = ts.TTSketch((10, 20, 30), 1, seed=0)
        >>> for t in range(10):
        ...     sketch.update(np.full((1, 20, 30), t), (t, 0, 0))
        >>> sketch.recover().report.error < 1e-12
        True
    """

    _KIND = "tt-sketch"

    def __init__(
        self,
        shape: Sequence[int],
        rank: int | Sequence[int],
        *,
        width: int | Sequence[int] | None = None,
        size: int | None = None,
        inner_width: int | None = None,
        outer_size: int | None = None,
        paired: bool = True,
        signed: bool = True,
        seed: Seed = None,
    ) -> None:
        sides = check_shape(shape)
        if len(sides) < 2:
            raise ValueError(f"shape needs two or more modes, not {sides}")
        tree, self._seed = Tree.path(len(sides)), resolve_seed(seed)
        ranks = parse_bonds(rank, tree)
        self._rank = clip_bonds(ranks, tree.attainable(ranks, sides), tree)
        sizes = {"size": size, "outer_size": outer_size, "inner_width": inner_width}
        size, outer_size, inner_width = (
            None if given is None else check_int(given, name, least=1, most=MAX_BUCKETS)
            for name, given in sizes.items()
        )
        check_flag(paired, "paired")
        check_flag(signed, "signed")
        widths = checked_widths(width, self._rank, tree)
        design = Design(
            self._rank, widths, size, outer_size, bool(paired), inner_width, bool(signed)
        )
        self._maps = planned_maps(tree, sides, design, True, Random(self._seed))
        require_room_for(self._maps, sides, "lower rank, width or size")
        self._start(sides)

    @property
    def rank(self) -> Shape:
        """The rank of each bond that `recover` gives by default."""
        return self._rank

    @property
    def width(self) -> Shape:
        """The highest rank of each bond that can be recovered."""
        return self._maps.widths

    @property
    def size(self) -> int:
        """The number of buckets in each inner CountSketch."""
        return self._maps.size

    @property
    def inner_width(self) -> int | None:
        """The rows to which the inner buckets are reduced, or None if they are stored."""
        return self._maps.inner_width

    @property
    def outer_size(self) -> int | None:
        """None for the default of a sketch that is not paired, which each bond's width sets."""
        return self._maps.outer.size

    @property
    def paired(self) -> bool:
        """Whether each index goes to two buckets."""
        return self._maps.is_paired

    @property
    def seed(self) -> int:
        """The seed that fixes the random maps."""
        return self._seed

    def recover(
        self,
        rank: int | Sequence[int] | None = None,
        *,
        rel_error: float | None = None,
        threads: int | None = None,
    ) -> TensorTrain:
        """A train of the tensor so far, with an estimate of its error.

        Args:
            rank: At most the width. By default, the sketch's own rank.
            rel_error: In place of a rank, the error to reach. An AccuracyWarning says if the sketch
                is too small for it.
            threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.

        Returns:
            A TensorTrain. The sketch can still be updated afterwards.
        """
        check_one_goal(rank, rel_error)
        target = None if rel_error is None else check_rel_error(rel_error)
        maps, monitor = self._maps, Monitor()
        ranks = self.rank if rank is None else parse_bonds(rank, maps.tree)
        ranks = clip_bonds(ranks, self.width, maps.tree, "the sketch's width allows")
        *sketches, whole = arrays = self._arrays()
        scale = unit_scale(max(map(largest_magnitude, arrays)))
        slices = list(map(np.arange, self.shape))
        for array in arrays:
            array *= scale

        def error_of(form: Cores) -> float:
            return maps.estimated_error(form, slices, whole)

        with using_threads(threads):
            kept = maps.kept_ranks(ranks if target is None else None, self.shape)
            wide = maps.recover(slices, from_stored(sketches), kept)
            form = (
                truncated(wide, ranks)[0]
                if target is None
                else trimmed(wide, error_of, ESTIMATE_MARGIN * target)
            )
            error = error_of(form)
        model = network_of(TensorTrain, at_true_scale(form, scale, self._dtype))
        converged = target is None or error <= target
        report = Report(error, True, "sketch", self.seed, 0, converged, (), monitor.seconds)
        model = described(model, self._known_labelling, report)
        remedy = f"raise width (now {max(self.width)}) and size (now {self.size})"
        if not converged:
            warn_if_missed(target, error, model.rank, f"the sketch is too small; {remedy}")
        elif whole.any():
            warn_if_sketch_was_small(error, energy(form.arrays[-1]) / energy(whole), remedy)
        return model

    def _settings(self) -> dict[str, Any]:
        names = "shape", "rank", "paired", "width", "size", "inner_width", "outer_size", "seed"
        return {name: getattr(self, name) for name in names} | {"signed": self._maps.is_signed}

    def _sketches(self) -> list[LinearSketch]:
        return [*stored_sketches(self._maps), ChainSketch(self._maps.error_chain)]

    def _layout(self) -> dict[str, Shape]:
        nodes = {
            f"core_sketch_{m}": self._maps.stored_shape(m, self.shape)
            for m in range(len(self.shape))
        }
        return nodes | {"error_sketch": (self._maps.error_chain.sizes[-1],)}

    @classmethod
    def _from_archive(cls, archive: Archive) -> Self:
        """The first files do not say `paired` or `signed`, as no sketch was."""
        settings = {"paired": False, "signed": False, **archive.settings}
        return super()._from_archive(archive._replace(settings=settings))
