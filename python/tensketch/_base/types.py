"""Type names that the whole package shares."""

import os
from collections.abc import Sequence
from typing import Any, TypeAlias

from numpy.dtypes import StringDType
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
Path: TypeAlias = str | os.PathLike[str]

# The type of labels. Each text takes its own length, and not that of the longest.
TEXT = StringDType()

# One for each mode; None stands for a mode that is not compressed.
Factors: TypeAlias = Sequence[Array | None]
Ranks: TypeAlias = tuple[int | None, ...]
