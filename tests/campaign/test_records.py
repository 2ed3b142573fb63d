import json
import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from minsparse import InputError, Result, Status
from minsparse.campaign import records

RESULT = Result(case="réseau", status=Status.GAP_LEFT, lower_bound=1.0, upper_bound=2.0)


@settings(max_examples=25)
@given(bound=st.floats(allow_nan=False, allow_infinity=False), status=st.sampled_from(Status))
def test_a_record_keeps_every_bit_of_its_bound(tmp_path_factory, bound, status):
    path = tmp_path_factory.mktemp("records") / "a.json"
    result = Result(case="réseau", status=status, lower_bound=bound)
    records.write(path, result)
    assert records.read(path) == result


def test_a_failed_write_leaves_the_old_record_and_nothing_else(tmp_path, monkeypatch):
    path = tmp_path / "a.json"
    records.write(path, RESULT)

    def full_disk(_):
        raise OSError("no space")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        records.write(path, Result(case="other", status=Status.FAILED))
    assert records.read(path) == RESULT
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "content",
    [b"", b'{"case": "a', b"\xff\xfe\x00", b"[]", b"[" * 100_000]
    + [
        json.dumps(RESULT.to_record() | change).encode()
        for change in (
            {"format_version": 2},
            {"status": "fine"},
            {"lower_bound": "1"},
            {"lower_bound": float("nan")},
            {"settings": None},
        )
    ],
    ids=lambda content: str(len(content)),
)
def test_a_damaged_record_is_refused_by_name(tmp_path, content):
    (tmp_path / "a.json").write_bytes(content)
    with pytest.raises(InputError, match=r"a\.json: unreadable record"):
        records.read(tmp_path / "a.json")


@pytest.mark.parametrize(
    ("text", "stored"),
    [
        ("/home/a b/grids/grid.m, line 3: bad", "grid.m, line 3: bad"),
        ("cannot open '/srv/grid.m'", "cannot open 'grid.m'"),
        (r"C:\Users\a\grid.m: bad", "grid.m: bad"),
        ("https://example.org/a/b.m", "https://example.org/a/b.m"),
        ("3 $/MWh and/or 1 / 2 / 3", "3 $/MWh and/or 1 / 2 / 3"),
    ],
)
def test_a_record_names_no_folder(tmp_path, text, stored):
    result = Result(case="a", status=Status.FAILED, message=text)
    records.write(tmp_path / "a.json", result)
    assert records.read(tmp_path / "a.json").message == stored
