from benchmarks import ipopt


def test_the_comparison_with_ipopt_gives_median_range_and_growth():
    rows = [
        {"ratio": ratio, "buses": buses, "build_percent": 20.0, "first_bound_seconds": buses**1.25}
        for ratio, buses in ((0.1, 100), (2.0, 400), (0.7, 900))
    ]
    crashed = {"ratio": 0.9, "buses": None, "build_percent": None, "first_bound_seconds": None}
    text = ipopt.summary([*rows, crashed])
    assert "median 0.80, from 0.10 to 2.00" in text and "power 1.25" in text
    assert "power" not in ipopt.summary(rows[:1])
