"""One solve on one thread, after imports and compiling: python warm_solve.py CASE TARGET [LIMIT].

It uses only the public interface, so that it can time an earlier checkout too.
"""

import json
import sys
import time

import minsparse

WARM_UP_CASE = "case30_as"


def main(case: str, target_gap: str, time_limit: str = "") -> None:
    minsparse.solve(WARM_UP_CASE, threads=1)
    limit = float(time_limit) if time_limit else None
    started = time.perf_counter()
    result = minsparse.solve(case, target_gap=float(target_gap), threads=1, time_limit=limit)
    print(json.dumps(result.to_record() | {"seconds": time.perf_counter() - started}))


if __name__ == "__main__":
    main(*sys.argv[1:])
