"""Numbering texts, laying entries out, and their norm, against plain Python and NumPy."""

import itertools

import numpy as np
import pyarrow
import pytest

import tensketch as ts
from tensketch._data.columns import encoded
from tensketch._runtime.threads import using_threads


@pytest.mark.parametrize("kind", ["string", "large_string", "dictionary"])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_texts_are_numbered_in_their_order(kind, count, rng):
    stems = ["", "a", "é", "\0", "ten bytes.", "a stem of over sixteen bytes"]
    ends = ["", "\0", *map(str, range(300))]
    texts = [stems[s] + ends[e] for s, e in rng.integers([6, 302], size=(5000, 2))]
    whole = pyarrow.array(texts, "string" if kind == "dictionary" else kind)
    whole = whole.dictionary_encode() if kind == "dictionary" else whole
    cuts = [700, 700, 701, 733, 1500, 2000, 2100, 3000]  # a dictionary then has unused texts
    cells = pyarrow.chunked_array(whole[a:b] for a, b in itertools.pairwise(cuts))
    with using_threads(count):
        codes, found = encoded(cells)
    assert found.to_pylist() == sorted(set(texts[700:3000]))
    assert found.take(codes).to_pylist() == texts[700:3000]


@pytest.mark.parametrize("kind", [ts.SparseTensor, ts.Observed])
@pytest.mark.parametrize("count", [1, 3])
def test_entries_are_laid_out_and_measured(kind, count, dtype, rng):
    x = rng.standard_normal((67, 53, 71)).astype(dtype)
    x[(absent := rng.random(x.shape) < 0.4)] = 0 if kind is ts.SparseTensor else np.nan
    tensor = kind(np.nonzero(~absent), x[~absent], x.shape)
    with using_threads(count):
        np.testing.assert_array_equal(tensor.to_dense(), x, strict=True)
        assert tensor.norm() == pytest.approx(np.linalg.norm(x[~absent].astype(float)), 1e-13)
