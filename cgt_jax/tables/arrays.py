"""Matrices in NumPy, SciPy, MatrixMarket and MATLAB files. Nothing is ever unpickled."""

import io
import math
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from cgt_jax.tables.files import (
    InputError,
    check_bytes,
    check_shape,
    damaged,
    decode_text,
    error,
    open_zip,
    some,
)


def read_matrix(path: Path, data: bytes, vectors: bool = False) -> Any:
    """The dense or sparse matrix in a file, or ``None`` if it is not in one of these formats."""
    if data.startswith(b"\x93NUMPY"):
        reader = _npy
    elif data.startswith(b"PK\x03\x04") and _is_npz(path, data):
        reader = _npz
    elif b"%%matrixmarket" in data[:40].replace(b"\0", b"").lower():
        reader = _matrix_market
    elif (data.startswith(b"MATLAB ") and data[126:128] in (b"IM", b"MI")) or path.suffix == ".mat":
        reader = _mat
    elif data.startswith(b"\x80") and data.endswith(b"."):
        raise error(path, "this is a pickle, which could run code; save it as .npy, .npz or CSV")
    else:
        return None
    try:
        matrix = reader(path, data)
    except InputError:
        raise
    except Exception as problem:  # these libraries raise all kinds of errors on a damaged file
        raise damaged(path, problem) from problem
    if matrix.ndim not in (2, 2 - vectors) or matrix.dtype.kind not in "biuf" or 0 in matrix.shape:
        raise error(
            path,
            f"expected {'results' if vectors else 'a 0/1 matrix'}, got {matrix.dtype} of shape "
            f"{matrix.shape}",
        )
    return matrix


def _array(path: Path, file: IO[bytes]) -> np.ndarray:
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
        file
    )
    if dtype.hasobject:
        raise error(path, "it holds pickled Python objects, which are never loaded; save numbers")
    check_shape(path, shape if len(shape) > 1 else (), math.prod(shape))
    check_bytes(path, math.prod(shape) * dtype.itemsize)
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def _npy(path: Path, data: bytes) -> Any:
    return _array(path, io.BytesIO(data))


def _is_npz(path: Path, data: bytes) -> bool:
    return all(name.endswith(".npy") for name in open_zip(path, data).namelist())


def _npz(path: Path, data: bytes) -> Any:
    archive = open_zip(path, data)
    arrays = {name[:-4]: _array(path, archive.open(name)) for name in archive.namelist()}
    if "format" not in arrays:
        return arrays[
            _only(path, [name for name, array in arrays.items() if array.ndim == 2] or [*arrays])
        ]
    check_shape(path, arrays["shape"].tolist(), arrays["data"].size)
    return _checked(scipy.sparse.load_npz(io.BytesIO(data)))


def _matrix_market(path: Path, data: bytes) -> Any:
    data = decode_text(path, data).strip().encode() + b"\n"
    rows, columns, entries, *_ = scipy.io.mminfo(io.BytesIO(data))
    check_shape(path, (rows, columns), entries)
    return scipy.io.mmread(io.BytesIO(data), spmatrix=False)


def _mat(path: Path, data: bytes) -> Any:
    if data.startswith(b"MATLAB 7.3"):
        raise error(path, "MATLAB's -v7.3 format is not supported; save the matrix with -v7")
    matrices = {
        name: (shape, kind)
        for name, shape, kind in scipy.io.whosmat(io.BytesIO(data))
        if len(shape) == 2 and kind not in ("cell", "struct", "char", "object", "function")
    }
    name = _only(path, [n for n, (shape, _) in matrices.items() if min(shape) > 1] or [*matrices])
    shape, kind = matrices[name]
    check_shape(path, shape, 0 if kind == "sparse" else math.prod(shape))
    return _checked(scipy.io.loadmat(io.BytesIO(data), variable_names=[name], spmatrix=False)[name])


def _checked(matrix: Any) -> Any:
    """SciPy trusts the indices of a compressed matrix unless it is asked to check them."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _only(path: Path, names: list[str]) -> str:
    if len(names) != 1:
        found = f"{len(names)}: {some(names)}" if names else "none"
        raise error(path, f"expected one matrix in the file, found {found}")
    return names[0]
