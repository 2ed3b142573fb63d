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
