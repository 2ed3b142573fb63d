"""The process of one solve: python -m minsparse.campaign.worker OPTIONS_AS_JSON RECORD."""

import json
import os
import signal
import sys
import threading
from pathlib import Path

import minsparse
from minsparse.campaign import records


def main(options: str, record: str) -> None:
    # A campaign started in the background ignores SIGINT, and its children inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=_end_with_campaign, daemon=True).start()
    try:
        records.write(Path(record), minsparse.solve(**json.loads(options)))
    except minsparse.InputError as error:
        sys.exit(" ".join(str(error).split()))


def _end_with_campaign() -> None:
    os.read(sys.stdin.fileno(), 1)  # returns when the campaign's end of the pipe closes
    os._exit(1)


if __name__ == "__main__":
    main(*sys.argv[1:])
