"""Data that is converted, checked and sorted once, for many fits."""

from typing import Any

import numpy as np

from .._data.foreign import labelling_of
from .._data.observed import Observed
from .._data.sparse_tensor import SparseTensor
from .adapt import as_source, as_tensor
from .memory.observed import Observations


class Prepared:
    """A decomposition takes it in place of a tensor.

    The source of complete data keeps partial products, so fits can share it only if they run one
    after another. Otherwise each gets a new one, of the same converted tensor.
    """

    def __init__(self, x: Any, is_shared: bool = False) -> None:
        self.tensor, self.is_shared = x if isinstance(x, Observed) else as_tensor(x), is_shared
        self._source: Any = Observations(x) if isinstance(x, Observed) else as_source(self.tensor)
        if not isinstance(x, SparseTensor | Observed):
            self._source.labelling = labelling_of(x) or self._source.labelling

    @property
    def is_in_memory(self) -> bool:
        return isinstance(self.tensor, np.ndarray | SparseTensor | Observed)

    def source(self) -> Any:
        if self.is_shared or isinstance(self.tensor, Observed) or not self.is_in_memory:
            self._source.forget()
            return self._source
        source = as_source(self.tensor)
        source.labelling = self._source.labelling
        return source
