"""Compressing an array to an error, and reading it back."""

import functools
import zlib
from typing import Any, NamedTuple

import numpy as np

import tensketch as ts
from calls import Pair, times
from synthetic import field

ERROR = 0.003


class Packed(NamedTuple):
    """ST-HOSVD with half of the squared error, and a core that is rounded with the other half."""

    code: bytes
    step: float
    factors: list[np.ndarray]

    @classmethod
    def of(cls, x: np.ndarray) -> "Packed":
        core, factors = x.astype(float), []
        half = (ERROR * np.linalg.norm(core)) ** 2 / 2
        for side in x.shape:
            rows = core.reshape(side, -1)
            values, vectors = np.linalg.eigh(rows @ rows.T)
            factor = vectors[:, values.cumsum() > half / x.ndim]
            core = rows.T @ factor
            factors.append(factor.astype(np.float32))
        step = np.sqrt(12 * half / core.size)
        return cls(zlib.compress(np.rint(core / step).astype(np.int32).tobytes()), step, factors)

    def read(self, rows: slice = slice(None)) -> np.ndarray:
        factors = [self.factors[0][rows], *self.factors[1:]]
        array = np.frombuffer(zlib.decompress(self.code), np.int32) * self.step
        for factor in factors:
            array = array.reshape(factor.shape[1], -1).T @ factor.T
        return array.reshape([len(factor) for factor in factors]).astype(np.float32)


@functools.cache
def data(large: bool) -> tuple[str, np.ndarray]:
    side = 160 if large else 24
    return f"turbulence, {side}³", field("turbulence", side)


def is_close(found: Any, x: np.ndarray, slack: float = 1.02) -> bool:
    return bool(np.linalg.norm(np.asarray(found) - x) <= slack * ERROR * np.linalg.norm(x))


@times("compress")
def compress(large: bool) -> Pair:
    given, x = data(large)

    def agree(ours: ts.Compressed, plain: Packed) -> bool:
        return is_close(ours, x) and is_close(plain.read(), x) and ours.nbytes < len(plain.code)

    return Pair(given, lambda: ts.compress(x, rel_error=ERROR), lambda: Packed.of(x), agree=agree)


@functools.cache
def stored(large: bool) -> tuple[ts.Compressed, Packed]:
    return ts.compress(data(large)[1], rel_error=ERROR), Packed.of(data(large)[1])


@times("Compressed.__getitem__")
def one_slice(large: bool) -> Pair:
    (given, x), (small, packed) = data(large), stored(large)

    def agree(*both: np.ndarray) -> bool:
        return all(is_close(found, x[5], 1.5) for found in both)

    return Pair(given, lambda: small[5], lambda: packed.read(slice(5, 6))[0], agree=agree)


@times("Compressed.to_dense")
def to_dense(large: bool) -> Pair:
    (given, x), (small, packed) = data(large), stored(large)
    return Pair(given, small.to_dense, packed.read, agree=lambda *b: all(is_close(f, x) for f in b))


@times("Compressed.to_xarray")
def to_xarray(large: bool) -> Pair:
    import xarray as xr

    (given, x), (small, packed) = data(large), stored(large)
    return Pair(
        given,
        small.to_xarray,
        lambda: xr.DataArray(packed.read()),
        agree=lambda *both: all(is_close(found, x) for found in both),
    )
