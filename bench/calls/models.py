"""A model's values, and the model in other forms."""

from typing import Any

import numpy as np

import tensketch as ts
from calls import Pair, times
from calls._models import DENSE, KINDS, NAMES, TALL, TOY, Built, built, labels_of, with_data


def _cells(own: Built, count: int) -> Any:
    return np.random.default_rng(2).integers(own.model.shape, size=(count, 3)).T.copy()


@times("{}.norm", of=KINDS)
def norm(kind: str, large: bool) -> Pair:
    # A Tucker model's norm is its core's.
    own = built(kind, DENSE, 120) if large and kind == "Tucker" else built(kind, (TOY, TALL)[large])
    return Pair(own.given, own.model.norm, own.norm)


@times("{}.at", of=KINDS)
def at(kind: str, large: bool) -> Pair:
    own, count = built(kind, TALL if large else TOY), 50_000 if large else 10
    cells = _cells(own, count)
    return Pair(f"{count:,} of {own.given}", lambda: own.model.at(cells), lambda: own.at(*cells))


@times("{}.at, a good part of the cells", of=KINDS)
def at_many(kind: str, large: bool) -> Pair:
    own, count = built(kind, DENSE if large else TOY, 40), 200_000 if large else 200
    cells = _cells(own, count)
    given = f"{count:,} of {own.given}"
    return Pair(given, lambda: own.model.at(cells), lambda: own.dense()[tuple(cells)])


@times("{}.__getitem__", of=KINDS)
def part(kind: str, large: bool) -> Pair:
    own = built(kind, TALL if large else TOY)
    if not large:
        return Pair(f"a cell of {own.given}", lambda: own.model[1, 2, 3], lambda: own.cell(1, 2, 3))
    box = np.s_[5:15, :5_000, ::3]
    return Pair(f"a box of {own.given}", lambda: own.model[box], lambda: own.block(*box))


@times("{}.__getitem__, a fibre", of=KINDS)
def fibre(kind: str, large: bool) -> Pair:
    own = built(kind, TALL if large else TOY)
    return Pair(own.given, lambda: own.model[1, :, 3], lambda: own.fibre(1, 3))


@times("{}.to_dense", of=KINDS)
def to_dense(kind: str, large: bool) -> Pair:
    own = built(kind, DENSE if large else TOY)
    return Pair(own.given, own.model.to_dense, own.dense)


@times("Parafac2.to_slices")
def to_slices(large: bool) -> Pair:
    own = built("Parafac2", DENSE if large else TOY)
    w, (a, profiles, c) = own.model

    def plain() -> Any:
        return [(b * (w * row)) @ c.T for row, b in zip(a, profiles, strict=True)]

    return Pair(own.given, own.model.to_slices, plain)


@times("{}.fill", of=KINDS)
def fill(kind: str, large: bool) -> Pair:
    own, x = with_data(kind, large)
    gappy = np.where(np.random.default_rng(2).random(x.shape) < 0.3, np.nan, x)

    def plain() -> Any:
        return np.where(np.isnan(gappy), own.dense(), gappy)

    return Pair(f"30% of {own.given}", lambda: own.model.fill(gappy), plain)


@times("{}.predict", of=KINDS)
def predict(kind: str, large: bool) -> Pair:
    import pandas as pd

    own, count = built(kind, DENSE if large else TOY), 100_000 if large else 10
    indexes = dict(zip(NAMES, map(pd.Index, labels_of(own.model.shape)), strict=True))
    cells = zip(NAMES, _cells(own, count), strict=True)
    table = pd.DataFrame({name: indexes[name][ids] for name, ids in cells})

    def plain() -> Any:
        ids = tuple(index.get_indexer(table[name]) for name, index in indexes.items())
        return own.dense()[ids] if large else own.at(*ids)

    return Pair(f"{count:,} rows, {own.given}", lambda: own.model.predict(table), plain, "pandas")


@times("{}.top", of=KINDS)
def top(kind: str, large: bool) -> Pair:
    own, where = built(kind, TALL if large else TOY), {"user": "user1", "day": "day3"}
    users, items, days = labels_of(own.model.shape)
    user, day = ({label: n for n, label in enumerate(labels)} for labels in (users, days))
    names = np.array(items)

    def plain() -> Any:
        values = own.fibre(user[where["user"]], day[where["day"]])
        best = np.argpartition(-values, 5)[:5]
        best = best[np.argsort(-values[best])]
        return names[best], values[best]

    def agree(ours: Any, theirs: Any) -> bool:
        return list(ours[0]) == list(theirs[0]) and np.allclose(ours[1], theirs[1])

    return Pair(f"5 of {own.given}", lambda: own.model.top(5, "item", where), plain, agree=agree)


@times("{}.to_xarray", of=KINDS)
def to_xarray(kind: str, large: bool) -> Pair:
    import xarray as xr

    own = built(kind, DENSE if large else TOY)
    coords = dict(zip(NAMES, map(np.array, labels_of(own.model.shape)), strict=True))

    def agree(ours: Any, theirs: Any) -> bool:
        return ours.coords.equals(theirs.coords) and np.allclose(ours, theirs)

    def plain() -> Any:
        return xr.DataArray(own.dense(), coords, NAMES)

    return Pair(own.given, own.model.to_xarray, plain, "xarray", agree)


@times("{}.to_frames", of=KINDS[:2])
def to_frames(kind: str, large: bool) -> Pair:
    import pandas as pd

    own = built(kind, TALL if large else TOY)
    middle, factors = own.model
    labels = labels_of(own.model.shape)
    columns = [f"component_{r + 1}" for r in range(len(middle))]

    def plain() -> Any:
        numbers = [range(1, side + 1) for side in middle.shape]
        index = pd.MultiIndex.from_product(numbers) if middle.ndim > 1 else numbers[0]
        frames = [pd.DataFrame({"value": middle.ravel()}, index)]
        for name, texts, factor in zip(NAMES, labels, factors, strict=True):
            frames.append(pd.DataFrame(factor, pd.Index(texts, name=name), columns))
        return frames

    def agree(ours: Any, theirs: Any) -> bool:
        pairs = zip(ours.values(), theirs, strict=True)
        return all(a.index.equals(b.index) and np.array_equal(a, b) for a, b in pairs)

    return Pair(own.given, own.model.to_frames, plain, "pandas", agree)


def _same_arrays(ours: Any, theirs: Any) -> bool:
    return all(np.array_equal(a, b) for a, b in zip(ours, theirs, strict=True))


@times("{}.to_tensorly", of=KINDS[:3])
def to_tensorly(kind: str, large: bool) -> Pair:
    import tensorly as tl

    own = built(kind, TALL if large else TOY)
    if kind == "TensorTrain":
        cores, train = own.model.cores, tl.tt_tensor.TTTensor
        ours = own.model.to_tensorly
        return Pair(
            own.given, ours, lambda: train([*map(tl.tensor, cores)]), "TensorLy", _same_arrays
        )
    middle, factors = own.model
    theirs = tl.cp_tensor.CPTensor if kind == "CP" else tl.tucker_tensor.TuckerTensor
    return Pair(
        own.given,
        own.model.to_tensorly,
        lambda: theirs((tl.tensor(middle), list(map(tl.tensor, factors)))),
        "TensorLy",
        lambda a, b: _same_arrays([a[0], *a[1]], [b[0], *b[1]]),
    )


@times("{}.to_pyttb", of=KINDS[:2])
def to_pyttb(kind: str, large: bool) -> Pair:
    import pyttb

    own = built(kind, TALL if large else TOY)
    middle, factors = own.model

    def plain() -> Any:
        if kind == "CP":
            return pyttb.ktensor(factors, middle)
        return pyttb.ttensor(pyttb.tensor(middle), factors)

    return Pair(own.given, own.model.to_pyttb, plain, "pyttb", lambda a, b: bool(a.isequal(b)))


@times("CP.with_loss")
def with_loss(large: bool) -> Pair:
    own = built("CP", TALL if large else TOY)
    model = ts.CP(own.model.weights, list(map(np.abs, own.model.factors)))

    def plain() -> Any:
        assert all(array.min() >= 0 for array in (model.weights, *model.factors))
        return model.factors, "poisson"

    def agree(ours: Any, theirs: Any) -> bool:
        return _same_arrays(ours.factors, theirs[0]) and ours.loss.name == theirs[1]

    return Pair(own.given, lambda: model.with_loss("poisson"), plain, agree=agree)
