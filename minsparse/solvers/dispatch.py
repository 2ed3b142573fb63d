"""Solvers by name. The external ones are imported only when asked for."""

from minsparse.errors import InputError
from minsparse.relaxation.sdp import BlockSdp
from minsparse.solvers.native.driver import solve_native
from minsparse.solvers.outcome import Controls, Outcome

SOLVERS = ("native", "clarabel", "scs", "sdpa", "mosek")


def check_solver(name: str) -> None:
    if name not in SOLVERS:
        raise InputError(f"solver must be one of {', '.join(SOLVERS)}, not {name!r}")
    if name != "native":
        from minsparse.solvers.external import require_solver

        require_solver(name)


def solve_sdp(sdp: BlockSdp, name: str, controls: Controls) -> Outcome:
    if name == "native":
        return solve_native(sdp, controls)
    from minsparse.solvers.external import solve_external

    return solve_external(sdp, name, controls)
