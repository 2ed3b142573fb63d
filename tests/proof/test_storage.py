"""The certificate file: what is written is read, and anything else is refused with a reason."""

import io
import json
import math
import zipfile
from dataclasses import asdict, replace

import numpy as np
import pytest

from minsparse import InputError
from minsparse.proof import storage
from minsparse.proof.certificate import Certificate
from minsparse.proof.check import proven_bound
from minsparse.proof.storage import MANIFEST, Archive, arrays_of, write_archive

HEADER = {"case": "réseau", "lower_bound": -0.1 / 3, "model": {"cap": None}}


ARRAYS = {name: array.dtype for name, array in arrays_of(Certificate()).items()}


def write_certificate(path, certificate, header):
    write_archive(path, header, arrays_of(certificate))


def read_certificate(path):
    archive = Archive(path)
    certificate = archive.take_certificate("")
    archive.require_all_taken()
    certificate.require_consistent()
    return certificate, archive.header


@pytest.fixture
def path(solved, tmp_path):
    write_certificate(tmp_path / "proof.cert", solved.certificate, HEADER)
    return tmp_path / "proof.cert"


def replace_member(path, name, content):
    with zipfile.ZipFile(path) as archive:
        members = {own: archive.read(own) for own in archive.namelist()} | {name: content}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for own, stored in members.items():
            if stored is not None:
                archive.writestr(own, stored)


def change_array(path, name, change):
    with np.load(path) as arrays:
        content = io.BytesIO()
        np.save(content, change(arrays[name]))
    replace_member(path, f"{name}.npy", content.getvalue())


def test_a_certificate_comes_back_unchanged(solved, path):
    certificate, header = read_certificate(path)
    assert header == HEADER
    np.testing.assert_equal(asdict(certificate), asdict(solved.certificate))
    assert proven_bound(solved.problem, certificate) == solved.bound


def test_a_certificate_without_sets_comes_back(path):
    write_certificate(path, Certificate(), {})
    np.testing.assert_equal(asdict(read_certificate(path)[0]), asdict(Certificate()))


def test_a_failed_write_keeps_the_old_file_and_leaves_no_other(solved, path):
    before, certificate = path.read_bytes(), solved.certificate
    with pytest.raises(ValueError):
        write_certificate(path, replace(certificate, share_pieces=np.array(["x"])), {})
    with pytest.raises(InputError, match="cannot write"):
        write_certificate(path.parent / "absent" / "proof.cert", certificate, {})
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == before


def test_a_missing_or_truncated_file_is_refused(path):
    content = path.read_bytes()
    for length in range(0, len(content), 97):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match="truncated"):
            read_certificate(path)
    with pytest.raises(InputError, match="no such file"):
        read_certificate(path.parent)


def test_a_flipped_bit_is_refused_or_changes_nothing(solved, path):
    content, rng, refused = path.read_bytes(), np.random.default_rng(6), 0
    for _ in range(400):
        damaged = bytearray(content)
        damaged[rng.integers(len(content))] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            certificate, header = read_certificate(path)
        except InputError:
            refused += 1
        else:
            assert (header, proven_bound(solved.problem, certificate)) == (HEADER, solved.bound)
    assert refused > 200


@pytest.mark.parametrize(
    ("manifest", "reason"),
    [
        ({"format": storage.FORMAT, "format_version": 4}, "version 4 is newer"),
        ({"format": storage.FORMAT, "format_version": "1"}, "no format version"),
        ({"format": storage.FORMAT, "format_version": 1, "header": []}, "no header"),
        ([], "not a certificate"),
        ("x" * storage.LARGEST_MANIFEST, "too large"),
    ],
    ids=["newer", "unversioned", "headless", "other", "long"],
)
def test_a_wrong_manifest_is_refused(path, manifest, reason):
    replace_member(path, MANIFEST, json.dumps(manifest))
    with pytest.raises(InputError, match=reason):
        read_certificate(path)


@pytest.mark.parametrize("name", ["colour.npy", "grams", "notes.txt"])
def test_an_unknown_member_is_refused(path, name):
    replace_member(path, name, b"")
    with pytest.raises(InputError, match="unknown member"):
        read_certificate(path)


@pytest.mark.parametrize("name", ARRAYS)
def test_each_array_is_needed_whole(solved, path, name):
    change_array(path, name, lambda old: old[:-2])
    with pytest.raises(InputError, match="malformed"):
        proven_bound(solved.problem, read_certificate(path)[0])
    replace_member(path, f"{name}.npy", None)
    with pytest.raises(InputError, match=f"no {name}"):
        read_certificate(path)


@pytest.mark.parametrize(
    ("name", "change", "reason"),
    [
        ("spread_multipliers", lambda old: old + 1j, "flat array of type <f8"),
        ("variables", lambda old: old.astype(object), "flat array of type <i4"),
        ("variables", lambda old: old[:, None], "flat array"),
        ("grams", lambda old: old * math.nan, "not finite"),
        ("grams", lambda old: old[1:], "half a complex number"),
        ("multiplier_lengths", lambda old: -old, "negative"),
        ("gram_sizes", lambda old: old * 0 + (2**31 - 1), "grams has"),
        ("takers", lambda old: old + 3, "unknown set"),
        ("orders", lambda old: old * 0, "order below 1"),
        ("orders", lambda old: old * 10**9, "too large"),
    ],
)
def test_a_malformed_array_is_refused(path, name, change, reason):
    change_array(path, name, change)
    with pytest.raises(InputError, match=reason):
        read_certificate(path)


@pytest.mark.parametrize(("limit", "value"), [("LARGEST_CONTENT", 1000), ("MOST_MATRICES", 5)])
def test_an_oversized_file_is_refused(path, monkeypatch, limit, value):
    monkeypatch.setattr(storage, limit, value)
    with pytest.raises(InputError, match="too large"):
        read_certificate(path)


def test_any_integers_in_a_readable_file_give_a_valid_bound_or_a_refusal(solved, path):
    content, rng, checked = path.read_bytes(), np.random.default_rng(7), 0

    def nudged(old):
        old[rng.integers(len(old))] += rng.choice([-2, -1, 1, 2])
        return old

    for name in [name for name, dtype in ARRAYS.items() if dtype.kind == "i"] * 10:
        path.write_bytes(content)
        change_array(path, name, nudged)
        try:
            bound = proven_bound(solved.problem, read_certificate(path)[0])
        except InputError:
            continue
        assert bound <= solved.minimum
        checked += 1
    assert checked >= 10
