"""The primal-dual interior-point method, from the start to the last step."""

from concurrent.futures import ThreadPoolExecutor

from minsparse.relaxation.sdp import BlockSdp
from minsparse.solvers.native.checkpoint import Checkpoint
from minsparse.solvers.native.iteration import Iterate
from minsparse.solvers.native.monitor import Monitor
from minsparse.solvers.native.schur import factor_parts
from minsparse.solvers.native.settings import DEFAULTS, Settings
from minsparse.solvers.native.team import Team
from minsparse.solvers.outcome import Controls, Ending, Outcome
from minsparse.solvers.process_state import blas_threads


def solve_native(sdp: BlockSdp, controls: Controls, settings: Settings = DEFAULTS) -> Outcome:
    """The same input and number of threads give the same bits, unless the clock ends the solve."""
    monitor = Monitor(controls, settings)
    checkpoint = Checkpoint(controls.checkpoint, sdp, settings.checkpoint_seconds)
    # Our threads each call BLAS, so its own would only compete with them.
    with blas_threads(1), ThreadPoolExecutor(controls.threads) as pool:
        try:
            iterate = Iterate(Team(sdp, pool, controls.threads, settings), controls.shift)
            resumed_at = checkpoint.restore(iterate)
            if resumed_at is None:
                iterate.start(controls.depth, controls.cautious)
            monitor.begin(resumed_at)
            ending = _iterate(iterate, monitor, checkpoint)
        except KeyboardInterrupt:
            pool.shutdown(cancel_futures=True)
            ending = Ending.INTERRUPTED
    candidates = [] if ending == Ending.MISJUDGED else monitor.candidates.ranked()
    return Outcome(candidates, ending, monitor.iteration, checkpoint.inherited_seconds)


def _iterate(iterate: Iterate, monitor: Monitor, checkpoint: Checkpoint) -> Ending:
    while True:
        if not iterate.measure().is_sound:
            return Ending.BREAKDOWN
        candidate = iterate.project()
        ending = monitor.review(candidate, iterate.progress)
        if monitor.candidates.since_best == 0 and ending != Ending.MISJUDGED:
            checkpoint.offer(iterate, monitor.iteration, last=ending is not None)
        if ending:
            return ending
        if not iterate.step(monitor.wants_centring):
            return monitor.ending_in_trouble(iterate.progress)
        monitor.iteration += 1


def kernels_loaded() -> bool:
    """Whether this process has run the solver, so that nothing is left to compile."""
    return bool(factor_parts.signatures)
