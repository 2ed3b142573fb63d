"""The certificate file: a zip of a JSON header and flat arrays. docs/certificate.md lists them."""

import io
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from minsparse.algebra.balls import Array
from minsparse.algebra.monomials import LARGEST_TABLE, table_size
from minsparse.errors import InputError
from minsparse.hardware import usable_memory
from minsparse.proof.certificate import Certificate

FORMAT = "minsparse certificate"
FORMAT_VERSION = 3
MANIFEST = "certificate.json"
LARGEST_MANIFEST = 2**25  # bytes; a header may list the load of every bus, and a user's terms
LARGEST_CONTENT = 2**32  # bytes, unpacked; also keeps sums below the length that INFLATE covers
MOST_MATRICES = 2**21

INTEGER, REAL = np.dtype("<i4"), np.dtype("<f8")
# What zipfile, json and numpy raise on bytes that are not what they expect.
UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


class Archive:
    """The content of a file. Nothing is proved here. Errors of its methods do not name the file."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not Path(path).is_file():
            raise InputError(f"{path}: no such file")
        try:
            with zipfile.ZipFile(path) as archive:
                self.version, self.header = _read_manifest(archive)
                content = sum(member.file_size for member in archive.infolist())
                # The checker's copies take a few times the content.
                limit = min(LARGEST_CONTENT, usable_memory() // 5)
                _require(content <= limit, f"too large: {content:,} bytes unpacked, over {limit:,}")
                self._unread = {
                    name: _read_member(archive, name, LARGEST_CONTENT)
                    for name in archive.namelist()
                    if name != MANIFEST
                }
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        except UNREADABLE as error:
            raise InputError(
                f"{path}: truncated, damaged or not a certificate ({error})"
            ) from error

    def take(self, name: str, kind: type, signed: bool = False) -> Array:
        """An array of int, float or complex, which can be taken once."""
        member = f"{name}.npy"
        _require(member in self._unread, f"damaged or not a certificate: it has no {member}")
        array = _parsed(self._unread.pop(member), name, INTEGER if kind is int else REAL)
        if kind is int:
            _require(
                signed or array.min(initial=0) >= 0, f"malformed: {name} has a negative number"
            )
            return array.astype(np.int64)
        _require(np.isfinite(array).all(), f"malformed: {name} has a number that is not finite")
        if kind is float:
            return array.astype(float)
        _require(len(array) % 2 == 0, f"malformed: {name} has half a complex number")
        joined = array[: len(array) // 2].astype(complex)
        joined.imag = array[len(array) // 2 :]
        return joined

    def take_certificate(self, folder: str, **given: Array) -> Certificate:
        """From the arrays in a folder of the file, and any that are `given` in their place."""
        blank, kinds = Certificate(), {"i": int, "f": float, "c": complex}
        found = {
            own.name: self.take(folder + own.name, kinds[getattr(blank, own.name).dtype.kind])
            for own in fields(blank)
            if own.name not in given
        }
        certificate = Certificate(**found, **given)
        _require_affordable(certificate)
        return certificate

    def require_all_taken(self) -> None:
        _require(
            not self._unread,
            f"malformed: it has the unknown member {min(self._unread, default='')!r}",
        )


def arrays_of(certificate: Certificate, folder: str = "") -> dict[str, Array]:
    return {folder + own.name: getattr(certificate, own.name) for own in fields(certificate)}


def write_archive(
    path: str | os.PathLike[str], header: dict[str, Any], arrays: Mapping[str, Array]
) -> None:
    """Write the whole file, or leave what was at `path` as it was."""
    manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, "header": header}
    text = json.dumps(manifest, allow_nan=False)
    partial = Path(path).parent / f".{uuid.uuid4().hex}.partial"
    try:
        file = partial.open("xb")
        try:
            with file:
                with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                    with archive.open(MANIFEST, "w") as member:  # undated, so that a run repeats
                        member.write(text.encode())
                    for name, array in arrays.items():
                        _write_array(archive, name, array)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write the certificate: {error.strerror}") from error


def _write_array(archive: zipfile.ZipFile, name: str, array: Array) -> None:
    if np.iscomplexobj(array):  # apart, imaginary parts that are all zero compress to nothing
        array = np.concatenate([array.real, array.imag])
    array = array.astype(INTEGER if array.dtype.kind == "i" else REAL, copy=False)
    with archive.open(f"{name}.npy", "w", force_zip64=array.nbytes > 2**30) as member:
        npy.write_array(member, array, version=(1, 0), allow_pickle=False)


def _read_member(archive: zipfile.ZipFile, name: str, limit: int) -> bytes:
    member = archive.getinfo(name)
    _require(member.file_size <= limit, f"too large: {name} has {member.file_size:,} bytes")
    # zipfile bounds what it unpacks at once only for these methods, and only given a size.
    methods = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    _require(member.compress_type in methods, f"damaged: {name} has an unknown compression")
    with archive.open(member) as stream:
        return stream.read(member.file_size + 1)


def _read_manifest(archive: zipfile.ZipFile) -> tuple[int, dict[str, Any]]:
    names = archive.namelist()
    _require(len(set(names)) == len(names), "damaged: it has two members of one name")
    _require(MANIFEST in names, f"damaged or not a certificate: it has no {MANIFEST}")
    manifest = json.loads(_read_member(archive, MANIFEST, LARGEST_MANIFEST))
    _require(isinstance(manifest, dict) and manifest.get("format") == FORMAT, "not a certificate")
    version, header = manifest.get("format_version"), manifest.get("header")
    _require(type(version) is int and version >= 1, "malformed: it has no format version")
    _require(
        version <= FORMAT_VERSION,
        f"format version {version} is newer than this minsparse reads ({FORMAT_VERSION}); upgrade",
    )
    _require(isinstance(header, dict), "malformed: it has no header")
    return version, dict(header)


def _parsed(content: bytes, name: str, dtype: np.dtype[Any]) -> Array:
    """We compare numpy's header with the one that it would write, and so never parse it."""
    offset = 10 + int.from_bytes(content[8:10], "little")
    count, extra = divmod(len(content) - offset, dtype.itemsize)
    expected = io.BytesIO()
    description = {"descr": dtype.str, "fortran_order": False, "shape": (count,)}
    npy.write_array_header_1_0(expected, description)
    wanted = expected.getvalue()
    _require(
        count >= 0
        and not extra
        and content[:8] == wanted[:8]
        and content[10:offset].rstrip() == wanted[10:].rstrip(),
        f"malformed: {name} is not a flat array of type {dtype.str}",
    )
    return np.frombuffer(content, dtype, offset=offset)


def _require_affordable(certificate: Certificate) -> None:
    """Refuse what is too large even in real variables. The checker knows which are complex."""
    matrices = len(certificate.orders) + len(certificate.gram_sizes)
    _require(matrices <= MOST_MATRICES, f"too large: {matrices:,} matrices")
    shapes = zip(certificate.variable_counts.tolist(), certificate.orders.tolist(), strict=False)
    for size, order in set(shapes):
        _require(
            table_size(size + 1, order) <= LARGEST_TABLE,
            f"too large: a set of {size:,} variables at order {order:,}",
        )


def _require(holds: bool | np.bool_, fault: str) -> None:
    if not holds:
        raise InputError(fault)
