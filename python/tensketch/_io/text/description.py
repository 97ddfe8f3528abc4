"""What `ts.write` adds to a list of entries, so that it reads back as the same tensor."""

import base64
import io
import json
from typing import Any, NamedTuple

import numpy as np

from ..._base.files import Archive, naming_damage
from ..._base.types import Shape
from ..._data.labels.labelling import Labelling, saved_labelling


class Description(NamedTuple):
    shape: Shape
    index_base: int
    has_gaps: bool
    labelling: Labelling


def packed(description: Description) -> bytes:
    """An .npz file in base 64, with the labels as a saved model has them."""
    settings, arrays = description.labelling.saved()
    entries: dict[str, Any] = {"settings": json.dumps([*description[:3], settings]), **arrays}
    np.savez(file := io.BytesIO(), **entries)
    return base64.b64encode(file.getbuffer())


def unpacked(text: bytes) -> Description:
    with naming_damage("the description of its labels"):
        arrays = dict(np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False))
        shape, base, has_gaps, settings = json.loads(str(arrays.pop("settings")))
        labelling = saved_labelling(Archive("", settings, arrays), tuple(shape))
    return Description(tuple(shape), base, has_gaps, labelling)
