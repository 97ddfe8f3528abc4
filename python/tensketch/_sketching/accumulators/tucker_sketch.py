"""The Tucker sketch: an accumulator from which a model is recovered in one pass."""

from collections.abc import Sequence
from typing import Any, Self

from ..._base.checks import check_open_shape
from ..._base.memory import require_memory
from ..._base.pickling import public
from ..._base.types import Shape
from ..._data.labels.labelling import check_same_labels
from ..._data.lining_up import lined_up_with
from ..._data.reference import Reference
from ..._models.tucker.model import Tucker
from ..._runtime.random import Seed, resolve_seed
from ..._runtime.threads import using_threads
from ..._sources.adapt import as_source
from ..._sources.linear_sketches import ERROR_SKETCH_SIZE, error_hash, whole_sketch
from ..._sources.protocol import LinearSketch
from .base import Accumulator
from .recovery import recover
from .tucker_maps import OpenShape, TuckerMaps, checked_sizes, per_mode, sizes_for_memory


@public
class TuckerSketch(Accumulator):
    """A small linear summary of a tensor, from which a Tucker model can be recovered.

    With Gaussian maps, k = 2 rank + 1 and s = 2k + 1, the mean squared error is at most 4 times the
    sum of the unfoldings' energies beyond that rank. The Khatri-Rao and SSRFT maps do about as well
    in practice. The sparse Khatri-Rao map misses most fibres in each column, so on data whose
    energy lies in a few entries it needs several times the k, and more at each higher order. For
    slabs that arrive in order, `IncrementalTucker` is more accurate.

    Cost: an update takes O(k + s) for each entry of a dense block. The sketch holds k * sum(shape)
    + s^order numbers, and 4096 more that estimate a model's error.

    Sun, Guo, Luo, Tropp and Udell, "Low-Rank Tucker Approximation of a Tensor from Streaming Data".

    Args:
        shape: The tensor's shape. One mode may have length None, and then grows with the updates.
        k: The columns of the factor sketches, which bound the rank. An int, or one for each mode.
        s: The sides of the core sketch. By default 2k + 1.
        maps: "khatri-rao", "sparse-khatri-rao", "gaussian" or "ssrft". An SSRFT is applied as a
            transform along each mode of which a dense block holds whole slices. Any other mode or
            block needs its matrix, which has k numbers for each cell of a slice, and is then kept.
        seed: Sketches can be merged only if they have the same.

    Example:
        >>> sketch = ts.TuckerSketch((None, 20, 30), k=5, seed=0)
        >>> for t in range(40):
        ...     sketch.update(np.full((20, 30), np.sin(t)))
        >>> model = sketch.recover(1)
        >>> model.shape, model.report.error < 1e-12
        ((40, 20, 30), True)
    """

    _KIND = "tucker-sketch"

    def __init__(
        self,
        shape: Sequence[int | None],
        k: int | Sequence[int],
        *,
        s: int | Sequence[int] | None = None,
        maps: str = "khatri-rao",
        seed: Seed = None,
    ) -> None:
        sides = _open_shape(shape)
        sizes = checked_sizes(sides, k, s)
        require_memory(24 * sizes.numbers(sides), "the sketch", "lower k or s")
        self._maps = TuckerMaps(sides, sizes, maps, resolve_seed(seed))
        self._has_backlog = maps != "ssrft"
        self._start(sides)

    @classmethod
    def for_rank(
        cls,
        shape: Sequence[int | None],
        rank: int | Sequence[int],
        *,
        maps: str = "khatri-rao",
        seed: Seed = None,
    ) -> Self:
        """Make a sketch of the paper's size for a rank: k = 2 rank + 1 and s = 2k + 1.

        That suits data which is close to the rank. On real images, prefer `for_memory`.

        Args:
            shape: The tensor's shape. One mode may have length None, and then grows with the
                updates.
            rank: The rank that will be recovered. An int, or one for each mode.
            maps: The kind of random maps, as for the constructor.
            seed: Sketches can be merged only if they have the same.

        Returns:
            An empty sketch.
        """
        ranks = per_mode(rank, "rank", len(_open_shape(shape)))
        return cls(shape, [2 * r + 1 for r in ranks], maps=maps, seed=seed)

    @classmethod
    def for_memory(
        cls,
        shape: Sequence[int | None],
        memory: int,
        *,
        maps: str = "khatri-rao",
        seed: Seed = None,
    ) -> Self:
        """Make the largest sketch that fits in some memory.

        Args:
            shape: The tensor's shape. One mode may have length None, and then grows with the
                updates.
            memory: The most bytes to take. A growing mode adds 8k more for each slice.
            maps: The kind of random maps, as for the constructor.
            seed: Sketches can be merged only if they have the same.

        Returns:
            An empty sketch.
        """
        return cls(shape, sizes_for_memory(_open_shape(shape), memory).k, maps=maps, seed=seed)

    @property
    def k(self) -> Shape:
        """The columns of each mode's factor sketch, which bound the rank."""
        return self._maps.sizes.k

    @property
    def s(self) -> Shape:
        """The sides of the core sketch."""
        return self._maps.sizes.s

    @property
    def maps(self) -> str:
        """The kind of the random maps."""
        return self._maps.kind

    @property
    def seed(self) -> int:
        """The seed that fixes the random maps."""
        return self._maps.seed

    def recover(
        self,
        rank: int | Sequence[int] | None = None,
        *,
        rel_error: float | None = None,
        second_pass: Any = None,
        threads: int | None = None,
    ) -> Tucker:
        """A Tucker model of the tensor so far. The sketch can still be updated afterwards.

        Args:
            rank: At most k. With neither this nor `rel_error`, the model has rank k.
            rel_error: In place of a rank, the error to reach. An AccuracyWarning says if the sketch
                is too small for it.
            second_pass: The tensor itself. The core is then exact, and so is the report's error,
                which is otherwise an estimate.
            threads: By default, what OMP_NUM_THREADS and the CPU affinity allow.

        Returns:
            A Tucker model with a report.
        """
        if 0 in self.shape:
            raise ValueError("the sketch has no slices yet; update it first")
        with using_threads(threads):
            labelling, source = self._known_labelling, None
            if second_pass is not None:
                data = lined_up_with(Reference(self.shape, labelling), second_pass)
                source = as_source(data, self.seed)
                if source.shape != self.shape:
                    raise ValueError(
                        f"second_pass has shape {source.shape}, but the sketch {self.shape}"
                    )
                if any(source.labelling):
                    check_same_labels(labelling, source.labelling)
                    labelling = source.labelling
            sketch = self._maps, self._arrays(), self.shape, self._dtype
            return recover(*sketch, rank, rel_error, source, labelling)

    def _settings(self) -> dict[str, Any]:
        names = "k", "s", "maps", "seed"
        return {"shape": self._maps.shape} | {name: getattr(self, name) for name in names}

    def _sketches(self) -> list[LinearSketch]:
        return [*self._maps.sketches(), whole_sketch(error_hash(self.seed))]

    def _layout(self) -> dict[str, Shape]:
        factors = {f"factor_sketch_{m}": (self.shape[m], self.k[m]) for m in self._maps.modes}
        return factors | {"core_sketch": self.s, "error_sketch": (ERROR_SKETCH_SIZE,)}


def _open_shape(shape: Any) -> OpenShape:
    if len(sides := check_open_shape(shape)) < 2:
        raise ValueError(f"shape needs two or more modes, at most one of length None, not {sides}")
    return sides
