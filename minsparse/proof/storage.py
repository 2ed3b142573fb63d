"""The certificate file: a zip of a JSON header and flat arrays. docs/certificate.md lists them.

Lengths are stored instead of offsets and matrices as triangles, so that a file which passes
the checks here has the structure that the checker's compiled kernels take for granted.
"""

import io
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from minsparse.algebra.balls import Array
from minsparse.algebra.monomials import LARGEST_TABLE, table_size
from minsparse.errors import InputError
from minsparse.hardware import usable_memory
from minsparse.proof.certificate import Certificate, SetProof, Transfer

FORMAT = "minsparse certificate"
FORMAT_VERSION = 2
MANIFEST = "certificate.json"
LARGEST_MANIFEST = 2**24  # bytes; a header may list the load of every bus
LARGEST_CONTENT = 2**32  # bytes, unpacked; also keeps sums below the length that INFLATE covers
MOST_MATRICES = 2**21

INTEGER, REAL, COMPLEX = np.dtype("<i4"), np.dtype("<f8"), np.dtype("<c16")
# A frame is the order, variables and coordinates of a set or a transfer. The sets come first.
ARRAYS: dict[str, np.dtype[Any]] = {
    "orders": INTEGER,
    "variable_counts": INTEGER,
    "variables": INTEGER,
    "coordinates": COMPLEX,
    "gram_counts": INTEGER,
    "gram_sizes": INTEGER,
    "grams": COMPLEX,
    "multiplier_counts": INTEGER,
    "constraints": INTEGER,
    "multiplier_lengths": INTEGER,
    "multiplier_monomials": INTEGER,
    "multiplier_coefficients": COMPLEX,
    "givers": INTEGER,
    "takers": INTEGER,
    "transfer_lengths": INTEGER,
    "transfer_monomials": INTEGER,
    "transfer_coefficients": COMPLEX,
    "spread": INTEGER,
    "spread_multipliers": REAL,
    "term_homes": INTEGER,
    "point": COMPLEX,  # since format 2
}
# What zipfile, json and numpy raise on bytes that are not what they expect.
UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


def write_certificate(
    path: str | os.PathLike[str], certificate: Certificate, header: dict[str, Any]
) -> None:
    """Write the whole file, or leave what was at `path` as it was."""
    manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, "header": header}
    text, arrays = json.dumps(manifest, allow_nan=False), _flattened(certificate)
    partial = Path(path).parent / f".{uuid.uuid4().hex}.partial"
    try:
        file = partial.open("xb")
        try:
            with file:
                with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                    archive.writestr(MANIFEST, text)
                    for name, dtype in ARRAYS.items():
                        _write_array(archive, name, dtype, arrays[name])
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write the certificate: {error.strerror}") from error


def read_certificate(path: str | os.PathLike[str]) -> tuple[Certificate, dict[str, Any]]:
    """A well-formed certificate and its header, or InputError. Nothing is proved here."""
    return read_with_version(path)[1:]


def read_with_version(path: str | os.PathLike[str]) -> tuple[int, Certificate, dict[str, Any]]:
    """The same, after the file's format version."""
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file")
    try:
        with zipfile.ZipFile(path) as archive:
            version, header = _read_manifest(archive)
            content = sum(member.file_size for member in archive.infolist())
            # Unpacked triangles and the checker's copies take a few times the content.
            limit = min(LARGEST_CONTENT, usable_memory() // 5)
            _require(content <= limit, f"too large: {content:,} bytes unpacked, over {limit:,}")
            arrays = {"point": np.zeros(0, complex)} | {
                name: _read_array(archive, name, dtype)
                for name, dtype in ARRAYS.items()
                if name != "point" or version > 1
            }
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except UNREADABLE as error:
        raise InputError(f"{path}: truncated, damaged or not a certificate ({error})") from error
    try:
        _require_consistent(arrays)
        _require_affordable(arrays)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return version, _assembled(arrays), header


def _flattened(certificate: Certificate) -> dict[str, Iterable[Any]]:
    """Each array as the pieces to join."""
    sets, transfers = certificate.sets, certificate.transfers
    frames: list[SetProof | Transfer] = [*sets, *transfers]
    grams = [gram for proof in sets for gram in proof.grams]
    return {
        "orders": [[frame.order for frame in frames]],
        "variable_counts": [[len(frame.variables) for frame in frames]],
        "variables": (frame.variables for frame in frames),
        "coordinates": (frame.coordinates[_triangle(len(frame.variables), 1)] for frame in frames),
        "gram_counts": [[len(proof.grams) for proof in sets]],
        "gram_sizes": [[len(gram) for gram in grams]],
        "grams": (gram[_triangle(len(gram), 0)] for gram in grams),
        "multiplier_counts": [[len(proof.constraints) for proof in sets]],
        "constraints": (proof.constraints for proof in sets),
        "multiplier_lengths": (proof.starts[1:] - proof.starts[:-1] for proof in sets),
        "multiplier_monomials": (proof.monomials for proof in sets),
        "multiplier_coefficients": (proof.coefficients for proof in sets),
        "givers": [[transfer.giver for transfer in transfers]],
        "takers": [[transfer.taker for transfer in transfers]],
        "transfer_lengths": [[len(transfer.monomials) for transfer in transfers]],
        "transfer_monomials": (transfer.monomials for transfer in transfers),
        "transfer_coefficients": (transfer.coefficients for transfer in transfers),
        "spread": [certificate.spread],
        "spread_multipliers": [certificate.spread_multipliers],
        "term_homes": [certificate.term_homes],
        "point": [certificate.point],
    }


def _assembled(arrays: dict[str, Array]) -> Certificate:
    sizes, gram_sizes = arrays["variable_counts"], arrays["gram_sizes"]
    orders, variables = arrays["orders"].tolist(), _cut(arrays["variables"], sizes)
    coordinates = [
        _lower(entries, size, 1)
        for entries, size in zip(
            _cut(arrays["coordinates"], _entries(sizes, 1)), sizes.tolist(), strict=True
        )
    ]
    grams = []
    for entries, size in zip(
        _cut(arrays["grams"], _entries(gram_sizes, 0)), gram_sizes.tolist(), strict=True
    ):
        grams.append(_lower(entries, size, 0))
        grams[-1].T[_triangle(size, 0)] = entries.conj()
    frames = list(zip(orders, variables, coordinates, strict=True))

    counts = arrays["multiplier_counts"]
    starts, firsts = _starts(arrays["multiplier_lengths"]), _starts(counts)
    totals = np.diff(starts[firsts])
    proofs = zip(
        _cut(grams, arrays["gram_counts"]),
        _cut(arrays["constraints"], counts),
        (starts[a : b + 1] - starts[a] for a, b in zip(firsts, firsts[1:], strict=False)),
        _cut(arrays["multiplier_monomials"], totals),
        _cut(arrays["multiplier_coefficients"], totals),
        strict=True,
    )
    transfers = zip(
        arrays["givers"].tolist(),
        arrays["takers"].tolist(),
        frames[len(counts) :],
        _cut(arrays["transfer_monomials"], arrays["transfer_lengths"]),
        _cut(arrays["transfer_coefficients"], arrays["transfer_lengths"]),
        strict=True,
    )
    return Certificate(
        sets=[SetProof(*frame, *proof) for frame, proof in zip(frames, proofs, strict=False)],
        transfers=[Transfer(a, b, *frame, m, c) for a, b, frame, m, c in transfers],
        spread=arrays["spread"],
        spread_multipliers=arrays["spread_multipliers"],
        term_homes=arrays["term_homes"],
        point=arrays["point"],
    )


def _write_array(
    archive: zipfile.ZipFile, name: str, dtype: np.dtype[Any], pieces: Iterable[Any]
) -> None:
    array = np.concatenate([np.zeros(0, dtype), *pieces]).astype(dtype, copy=False)
    if dtype == COMPLEX:  # apart, imaginary parts that are all zero compress to nothing
        array = np.concatenate([array.real, array.imag]).astype(REAL, copy=False)
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        npy.write_array(member, array, version=(1, 0), allow_pickle=False)


def _read_member(archive: zipfile.ZipFile, name: str, limit: int) -> bytes:
    _require(name in archive.namelist(), f"damaged or not a certificate: it has no {name}")
    member = archive.getinfo(name)
    _require(member.file_size <= limit, f"too large: {name} has {member.file_size:,} bytes")
    # zipfile bounds what it unpacks at once only for these methods, and only given a size.
    methods = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    _require(member.compress_type in methods, f"damaged: {name} has an unknown compression")
    with archive.open(member) as stream:
        return stream.read(member.file_size + 1)


def _read_manifest(archive: zipfile.ZipFile) -> tuple[int, dict[str, Any]]:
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


def _read_array(archive: zipfile.ZipFile, name: str, dtype: np.dtype[Any]) -> Array:
    """We compare numpy's header with the one that it would write, and so never parse it."""
    content = _read_member(archive, f"{name}.npy", LARGEST_CONTENT)
    stored = REAL if dtype == COMPLEX else dtype
    offset = 10 + int.from_bytes(content[8:10], "little")
    count, extra = divmod(len(content) - offset, dtype.itemsize)
    expected, length = io.BytesIO(), count * dtype.itemsize // stored.itemsize
    description = {"descr": stored.str, "fortran_order": False, "shape": (length,)}
    npy.write_array_header_1_0(expected, description)
    wanted = expected.getvalue()
    _require(
        count >= 0
        and not extra
        and content[:8] == wanted[:8]
        and content[10:offset].rstrip() == wanted[10:].rstrip(),
        f"malformed: {name} is not a flat array of type {stored.str}",
    )
    array = np.frombuffer(content, stored, offset=offset)
    if dtype == INTEGER:
        _require(array.min(initial=0) >= 0, f"malformed: {name} has a negative number")
        return array.astype(np.int64)
    _require(np.isfinite(array).all(), f"malformed: {name} has a number that is not finite")
    if dtype == REAL:
        return array.astype(float)
    joined = array[:count].astype(complex)
    joined.imag = array[count:]
    return joined


def _require_consistent(arrays: dict[str, Array]) -> None:
    def total(counts: Array) -> float:
        return float(counts.sum(dtype=float))  # exact for any true length, and cannot wrap round

    sets, transfers = len(arrays["gram_counts"]), len(arrays["givers"])
    lengths = {
        "orders variable_counts": sets + transfers,
        "variables": total(arrays["variable_counts"]),
        "coordinates": total(_entries(arrays["variable_counts"], 1)),
        "gram_sizes": total(arrays["gram_counts"]),
        "grams": total(_entries(arrays["gram_sizes"], 0)),
        "multiplier_counts": sets,
        "constraints multiplier_lengths": total(arrays["multiplier_counts"]),
        "multiplier_monomials multiplier_coefficients": total(arrays["multiplier_lengths"]),
        "takers transfer_lengths": transfers,
        "transfer_monomials transfer_coefficients": total(arrays["transfer_lengths"]),
        "spread_multipliers": len(arrays["spread"]),
    }
    for names, length in lengths.items():
        for name in names.split():
            found = len(arrays[name])
            _require(found == length, f"malformed: {name} has {found} entries, not {length:.0f}")
    for name in ("givers", "takers", "term_homes"):
        _require(arrays[name].max(initial=-1) < sets, f"malformed: {name} has an unknown set")
    _require(arrays["orders"].min(initial=1) >= 1, "malformed: it has an order below 1")


def _require_affordable(arrays: dict[str, Array]) -> None:
    """Refuse what is too large even in real variables. The checker knows which are complex."""
    matrices = len(arrays["orders"]) + len(arrays["gram_sizes"])
    _require(matrices <= MOST_MATRICES, f"too large: {matrices:,} matrices")
    for size, order in set(
        zip(arrays["variable_counts"].tolist(), arrays["orders"].tolist(), strict=True)
    ):
        _require(
            table_size(size + 1, order) <= LARGEST_TABLE,
            f"too large: a set of {size:,} variables at order {order:,}",
        )


def _starts(lengths: Array) -> Array:
    return np.concatenate([[0], np.cumsum(lengths)])


def _cut(items: Sequence[Any] | Array, lengths: Array) -> list[Any]:
    starts = _starts(lengths).tolist()
    return [items[a:b] for a, b in zip(starts, starts[1:], strict=False)]


def _entries(rows: Array, extra: int) -> Array:
    return np.asarray(rows * (rows + 1) // 2 + extra * rows)


@lru_cache(maxsize=256)
def _triangle(rows: int, extra: int) -> Array:
    """The lower triangle of a matrix that has `extra` full columns before it."""
    return np.tri(rows, rows + extra, extra, dtype=bool)


def _lower(entries: Array, rows: int, extra: int) -> Array:
    matrix = np.zeros((rows, rows + extra), dtype=complex)
    matrix[_triangle(rows, extra)] = entries
    return matrix


def _require(holds: bool | np.bool_, fault: str) -> None:
    if not holds:
        raise InputError(fault)
