"""What a file's name says that it holds."""

import os
from typing import NamedTuple

from .._base.types import Path

_COMPRESSORS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_FORMATS = {
    **{name: name for name in ("frostt", "sptensor", "mtx", "ttx", "mat", "npy", "npz", "raw")},
    **{name: name for name in ("csv", "tsv", "parquet")},
    **dict.fromkeys(("tns", "txt"), "frostt"),
    **dict.fromkeys(("pq", "parq"), "parquet"),
    **dict.fromkeys(("nc", "nc4", "netcdf", "cdf"), "netcdf"),
    **dict.fromkeys(("h5", "hdf5", "hdf", "he5"), "hdf5"),
    "zarr": "zarr",
}
# Names that promise a format which nothing here writes.
_OTHERS = (
    "xlsx xls xlsm ods json jsonl xml html yaml yml md feather arrow orc avro sqlite db dta sav "
    "rds rdata pkl pickle joblib pt pth safetensors onnx h5ad nc3 grib grb grib2 fits nii mrc vtk "
    "tif tiff png jpg jpeg gif bmp webp svg pdf eps mp4 avi wav zip tar tgz 7z zst lz4"
)


class Name(NamedTuple):
    extension: str
    format: str | None  # as `ts.write` calls it
    compressor: str | None  # the module

    @property
    def is_foreign(self) -> bool:
        return self.extension in _OTHERS.split()


def name_of(path: Path) -> Name:
    stem, extension = os.path.splitext(os.fspath(path).rstrip("/" + os.sep).lower())
    compressor = _COMPRESSORS.get(extension)
    extension = (os.path.splitext(stem)[1] if compressor else extension).lstrip(".")
    return Name(extension, _FORMATS.get(extension), compressor)


def check_npz_name(path: Path) -> None:
    """A name that promises nothing is the user's own business."""
    name = name_of(path)
    if (
        name.compressor
        or (name.is_foreign and name.extension != "zip")
        or (name.format not in (None, "npz"))
    ):
        raise ValueError(
            f"a model or a sketch is an .npz file, but {os.fspath(path)} names another format; "
            "name it .npz, and get other formats from `reconstruct` or --factors"
        )
