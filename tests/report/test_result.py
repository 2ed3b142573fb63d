import json

import pytest

import minsparse
from minsparse import InputError, Result
from minsparse.report.provenance import source_sha256


@pytest.mark.parametrize("name", ["noload", "free_wind"])
def test_a_record_reproduces_the_gap_of_a_zero_optimum(inputs, name):
    result = minsparse.solve(inputs / f"{name}.m")
    record = json.loads(json.dumps(result.to_record(), allow_nan=False))
    assert 0 <= record["gap_percent"] <= 0.001
    assert Result.from_record(record).to_record() == record
    assert "as the cost is near zero" in str(result)


def test_a_record_holds_the_notes_and_names_the_source():
    record = minsparse.solve("case9", load_scale=1.1).to_record()
    assert record["notes"] == ["Every load is multiplied by 1.1."]
    assert record["settings"]["load_scale"] == 1.1
    assert record["provenance"]["source_sha256"] == source_sha256()
    assert record["point"] is record["conflict"] is None
    assert record["provenance"]["certificate_sha256"] is None
    with pytest.raises(InputError, match="notes cannot be"):
        Result.from_record(record | {"notes": "one"})


def test_the_source_checksum_follows_the_code_alone(tmp_path):
    def checksum(folder, files):
        for name, content in files.items():
            (tmp_path / folder / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / folder / name).write_bytes(content)
        return source_sha256(tmp_path / folder)

    first = checksum("checkout", {"a/b.py": b"x = 1\n"})
    beside = {"_bundled/data.json": b"{}", "a/.ipynb_checkpoints/b-checkpoint.py": b""}
    beside["study/table.py"] = b"y = 1\n"
    assert checksum("wheel", {"a/b.py": b"x = 1\r\n"} | beside) == first
    assert checksum("edited", {"a/b.py": b"x = 2\n"}) != first
    assert checksum("moved", {"b.py": b"x = 1\n"}) != first
