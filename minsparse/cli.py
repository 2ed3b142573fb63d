"""The command line. It parses, calls the package and prints."""

import argparse
import atexit
import gc
import io
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import minsparse
from minsparse.errors import InputError
from minsparse.report import text


def main(arguments: Sequence[str] | None = None) -> int:
    if arguments is None:  # the process is ours; usual collections take a fifth of a short run
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    options = vars(_parser().parse_args(arguments))
    command, as_json = options.pop("command"), options.pop("json", False)
    try:
        words, record, succeeded = command(**options)
    except (InputError, OSError) as error:
        print(f"minsparse: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("minsparse: interrupted", file=sys.stderr)
        return 1
    _print(json.dumps(record, allow_nan=False) if as_json else words)
    return 0 if succeeded else 1


def _print(words: str) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a case's name may not fit its encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        print(words, flush=True)
    except BrokenPipeError:  # as after `| head`; Python would flush again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


Answer = tuple[str, dict[str, Any], bool]  # the text, the same as JSON, and whether it succeeded


def _solve(**options: Any) -> Answer:
    result = minsparse.solve(**options, progress=True)
    return str(result), result.to_record(), result.certified


def _loadability(**options: Any) -> Answer:
    found = minsparse.loadability(**options, progress=True)
    return str(found), found.to_record(), True


def _batch(**options: Any) -> Answer:
    from minsparse.campaign.batch import batch, report

    table = batch(**options, progress=True)
    return report(table), {}, "failed" not in set(table["status"])


def _inspect(**options: Any) -> Answer:
    found = minsparse.inspect(**options)
    return text.inspection(found), found, True


def _verify(**options: Any) -> Answer:
    found = minsparse.verify(**options)
    return text.verdict(found), found, found["verified"]


def _cases(pattern: str | None) -> Answer:
    found = minsparse.list_cases(pattern)
    return text.case_list(found), {"cases": found}, True


def _export(**options: Any) -> Answer:
    minsparse.export_sdpa(**options)
    return f"wrote {options['path']}", {}, True


def _reproduce(profile: str, output: Path, scheduler: str | None) -> Answer:
    from minsparse.study.reproduce import NotebookError, reproduce

    try:
        reproduce(profile, output, scheduler=scheduler)
    except NotebookError as error:
        return str(error), {}, False
    return f"wrote {output}", {}, True


def _cap(word: str) -> int | None:
    if word != "none" and not word.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number or 'none', not {word!r}")
    return None if word == "none" else int(word)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="minsparse", description="Certified lower bounds on AC optimal power flow."
    )
    parser.add_argument("--version", action="version", version=minsparse.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, action: Any, summary: str) -> Any:
        # Options that are left out keep the defaults of the Python functions.
        own = commands.add_parser(
            name, help=summary, description=summary, argument_default=argparse.SUPPRESS
        )
        own.set_defaults(command=action)
        return own.add_argument

    solve = command("solve", _solve, "bound the cost of a grid from both sides")
    loadability = command("loadability", _loadability, "how far all loads can rise, with proof")
    batch = command("batch", _batch, "solve many cases, load scales or scenarios")
    inspect = command("inspect", _inspect, "sizes and data checks, without solving")
    verify = command("verify", _verify, "check a certificate against its case")
    export = command("export", _export, "write a relaxation in SDPA format")
    cases = command("cases", _cases, "list the cases known by name")
    reproduce = command("reproduce", _reproduce, "regenerate the paper's tables and figures")
    for add in (solve, loadability, inspect, verify, export):
        add("case", metavar="CASE", help="a file, or a name that `minsparse cases` lists")
    solve("--point", metavar="FILE", help="a solved case, CSV or JSON: judge it, and start from it")
    solve("--solution", metavar="FILE", help="write the best point as a solved .m or .mat case")
    solve("--certificate", metavar="FILE", help="write the proof of both bounds")
    solve("--checkpoint", metavar="DIR", help="save progress there, and resume from it")
    solve("--load-scale", type=float, metavar="X", help="multiply every load")
    loadability("--certificate", metavar="FILE", help="write the proof of the ceiling")
    loadability("--target-gap", type=float, metavar="PERCENT", help="(default 0.05)")
    for add in (solve, loadability):
        add("--threads", type=int, metavar="N", help="(default: all cores)")
    batch("cases", nargs="+", metavar="CASE", help="files, folders, names and patterns")
    batch("--output", required=True, metavar="DIR", help="for records, proofs and summary.csv")
    batch("--load-scale", type=float, nargs="+", metavar="X", help="solve at each of these")
    batch("--scenarios", metavar="FILE", help="a CSV of scenario, bus, pd, qd")
    batch("--points", action="store_true", help="also write buses.csv and generators.csv")
    batch("--jobs", type=int, metavar="N", help="solves at a time (default: one for each core)")
    batch("--scheduler", metavar="ADDRESS", help="of a Dask cluster")
    batch("--memory-limit-mb", type=float, metavar="MB", help="of each solve")
    batch("--threads", type=int, metavar="N", help="of each solve")
    for add in (solve, loadability, batch):
        add("--flow-limit", metavar="power|current", help="what RATE_A limits (default power)")
        add("--time-limit", type=float, metavar="SECONDS", help="then return the best bound")
        add("--work-limit", type=float, metavar="UNITS", help="a repeatable limit; 1 is about 1 s")
    for add in (solve, batch):
        add("--solver", metavar="native|clarabel|scs|sdpa|mosek", help="(default native)")
        add("--target-gap", type=float, metavar="PERCENT", help="stop at this gap (default 0.001)")
    for add in (solve, batch, inspect, export):
        add("--order", type=int, help="of the relaxation (default 2)")
        add(
            "--sparsity",
            metavar="auto|hybrid|minimal|clique|dense",
            help="(default auto; hybrid for export)",
        )
        add("--max-set-size", type=_cap, metavar="N|none", help="in real variables (default 12)")
        add("--objective", metavar="cost|losses", help="what to minimise (default cost)")
        add("--symmetry", metavar="sign|phase", help="(default: sign for the paper's patterns)")
        add("--grouping", metavar="far|file", help="of a bus's lines under the cap (default far)")
    for add in (solve, loadability, batch, inspect, export):
        add("--simplified", action="store_true", help="no thermal or angle limits")
    verify("certificate", metavar="CERTIFICATE")
    export("path", metavar="FILE")
    cases("pattern", nargs="?", default=None, metavar="PATTERN", help="part of a name, or a glob")
    for add in (solve, loadability, inspect, verify, cases):
        add("--json", action="store_true", help="print one JSON object")
    reproduce("--profile", choices=("quick", "full"), default="quick")
    reproduce("--output", type=Path, metavar="DIR", default=Path("figures"))
    reproduce("--scheduler", metavar="ADDRESS", default=None, help="of a Dask cluster")
    return parser
