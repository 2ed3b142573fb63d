"""A certificate file of any format as its manifest and arrays, to edit and write again."""

import io
import json
import zipfile

import numpy as np

MANIFEST = "certificate.json"


def unpacked(path):
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name != MANIFEST]
        arrays = {name: np.load(io.BytesIO(archive.read(name))) for name in names}
        return json.loads(archive.read(MANIFEST)), arrays


def write(path, manifest, arrays):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(MANIFEST, json.dumps(manifest))
        for name, array in arrays.items():
            with archive.open(name, "w") as member:
                np.save(member, array)
    return path


def edit(path, header=None, **changes):
    """Give some keys of a file's header new values, and pass some arrays through functions."""
    manifest, arrays = unpacked(path)
    manifest["header"] |= header or {}
    arrays |= {f"{name}.npy": change(arrays[f"{name}.npy"]) for name, change in changes.items()}
    return write(path, manifest, arrays)


def header_of(path):
    return unpacked(path)[0]["header"]
