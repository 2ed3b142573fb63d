from minsparse.campaign.sources import labelled_cases


def test_other_formats_are_found_only_by_a_pattern_that_names_them(tmp_path):
    for name in ("a.m", "b.json", "c.json", "d.raw"):
        (tmp_path / name).touch()
    assert list(labelled_cases(tmp_path)) == list(labelled_cases(tmp_path / "*")) == ["a"]
    assert list(labelled_cases(tmp_path / "*.json")) == ["b", "c"]
    assert list(labelled_cases(tmp_path / "*.raw")) == ["d"]
