import dataclasses
import os
import subprocess
import sys
import time
from functools import cache
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pypower.case9 import case9

import minsparse
from minsparse.api import relax
from minsparse.errors import InputError
from minsparse.relaxation.certify import best_certificate
from minsparse.relaxation.sdp import BlockSdp, Part, Rows, pack, unpack
from minsparse.solvers.external import adapters, driver, require_solver, solve_external
from minsparse.solvers.flat import FlatSdp
from minsparse.solvers.native.driver import solve_native
from minsparse.solvers.outcome import SHIFT, Controls, Ending

HERMITIAN = ("case3_lmbd", "hybrid", 2)  # closes its gap
REAL = ("case5_pjm", "minimal", 1)  # leaves one, so the local cost is not the answer


@cache
def relaxed(case, sparsity, order):
    program = relax(case, sparsity=sparsity, order=order)
    return program._relaxation, program.feasible_cost


@cache
def native_bound(model):
    relaxation, _ = relaxed(*model)
    return best_certificate(relaxation, solve_native(relaxation.sdp, Controls()).candidates)[0]


def skip_unless_usable(solver):
    try:
        require_solver(solver)
    except InputError as error:
        pytest.skip(str(error))


def one_block(matrices, cost, hermitian):
    """Minimise cost @ y with the sum of y[k] * matrices[k] semidefinite, and y[0] = 1."""
    entries = Rows.from_dense(np.column_stack([pack(matrix, hermitian) for matrix in matrices]))
    empty, none = Rows.from_dense(np.zeros((0, len(cost)))), np.zeros(0, dtype=int)
    shape = np.array([len(matrices[0])]), np.array([hermitian])
    start = np.eye(len(cost))[0]
    return BlockSdp([Part(np.array(cost), *shape, entries, none, empty, empty, none, start)], 0)


@pytest.mark.parametrize("model", [HERMITIAN, REAL], ids=["hermitian", "real"])
@pytest.mark.parametrize("form", ["moment", "sos"])
@pytest.mark.parametrize("solver", ["clarabel", "scs", "sdpa", "mosek"])
def test_both_forms_certify_the_native_bound(solver, form, model):
    skip_unless_usable(solver)
    if (solver, form, model) == ("sdpa", "sos", HERMITIAN):
        model = ("case3_lmbd", "hybrid", 1)  # each Gram entry is a row of SDPA's dense system
    relaxation, upper = relaxed(*model)
    outcome = solve_external(relaxation.sdp, solver, Controls(), form)
    bound, _, solution = best_certificate(relaxation, outcome.candidates)
    pairs = zip(relaxation.sdp.parts, solution.moments, strict=True)
    moment_value = relaxation.unit * sum(part.cost @ moments for part, moments in pairs)

    assert outcome.ending == Ending.SOLVED and outcome.iterations > 0
    assert bound <= upper
    assert bound == pytest.approx(native_bound(model), rel=2e-5 if solver == "scs" else 2e-6)
    assert moment_value == pytest.approx(native_bound(model), rel=2e-6)


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.integers(1, 4), st.booleans(), st.sampled_from(["moment", "sos"]))
def test_the_shifted_least_eigenvalue_is_found(seed, size, hermitian, form):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, size, size))
    matrix = real + real.T + hermitian * 1j * (imaginary - imaginary.T)
    sdp, shift = one_block([matrix, np.eye(size)], [0.0, 1.0], hermitian), 0.25
    (found,) = solve_external(sdp, "clarabel", Controls(shift=shift), form).candidates
    least, gram = np.linalg.eigvalsh(matrix)[0], unpack(found.grams[0], size, hermitian)

    assert found.moments[0] == pytest.approx([1, -least - shift], abs=1e-5)
    assert found.value == pytest.approx(-least, abs=1e-5)
    assert np.trace(gram @ matrix) == pytest.approx(least, abs=1e-5)
    assert np.linalg.eigvalsh(gram)[0] > 0


def test_a_problem_without_free_moments_has_its_constant_cost():
    outcome = solve_external(one_block([np.eye(1)], [7.0], False), "clarabel", Controls())
    assert outcome.candidates[0].value == pytest.approx(7)


def test_sdpa_raises_the_price_of_links_until_they_hold():
    skip_unless_usable("sdpa")
    relaxation, _ = relaxed(*REAL)
    parts = [
        dataclasses.replace(part, links=part.links._replace(values=part.links.values / 50))
        for part in relaxation.sdp.parts
    ]
    outcome = solve_external(BlockSdp(parts, relaxation.sdp.link_count), "sdpa", Controls())
    (found,) = outcome.candidates
    assert np.abs(found.prices).mean() > adapters.SDPA_PRICES[0]
    assert found.value * relaxation.unit == pytest.approx(native_bound(REAL), rel=2e-6)


@pytest.mark.parametrize("solver", ["clarabel", "scs", "sdpa"])
def test_an_overloaded_grid_is_proved_infeasible(solver):
    skip_unless_usable(solver)
    case = case9()
    case["bus"][:, 2] *= 4
    result = minsparse.solve(case, order=1, sparsity="hybrid", solver=solver)
    assert result.status == minsparse.Status.INFEASIBLE


def test_a_past_deadline_starts_no_solver():
    controls = Controls(deadline=time.monotonic() - 1)
    outcome = solve_external(relaxed(*REAL)[0].sdp, "clarabel", controls)
    assert (outcome.ending, outcome.candidates) == (Ending.TIME_LIMIT, [])


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_a_solver_out_of_time_leaves_a_valid_bound(solver, monkeypatch):
    adapter = adapters.ADAPTERS[solver]
    late = adapter._replace(run=lambda request: adapter.run(request._replace(deadline=0.0)))
    monkeypatch.setitem(adapters.ADAPTERS, solver, late)
    relaxation, _ = relaxed(*HERMITIAN)
    outcome = solve_external(relaxation.sdp, solver, Controls())
    assert outcome.ending == Ending.TIME_LIMIT
    assert best_certificate(relaxation, outcome.candidates)[0] < 0.999 * native_bound(HERMITIAN)


@pytest.mark.parametrize(
    ("error", "ending"),
    [
        (KeyboardInterrupt, Ending.INTERRUPTED),
        (MemoryError, Ending.OUT_OF_MEMORY),
        (type("PanicException", (BaseException,), {}), Ending.BREAKDOWN),
    ],
)
def test_a_failure_is_an_outcome(error, ending, monkeypatch):
    def fail(*arguments):
        raise error

    monkeypatch.setattr("clarabel.DefaultSolver", fail)
    outcome = solve_external(relaxed(*REAL)[0].sdp, "clarabel", Controls())
    assert (outcome.ending, outcome.candidates) == (ending, [])


def test_unknown_and_missing_solvers_are_named(monkeypatch):
    with pytest.raises(InputError, match="not 'gurobi'"):
        require_solver("gurobi")
    with pytest.raises(InputError, match="moment, sos, not 'dual'"):
        solve_external(relaxed(*REAL)[0].sdp, "clarabel", Controls(), "dual")
    monkeypatch.setitem(sys.modules, "sdpap", None)
    with pytest.raises(InputError, match="pip install sdpa-python"):
        solve_external(relaxed(*REAL)[0].sdp, "sdpa", Controls())


def test_mosek_without_a_licence_says_so(monkeypatch):
    mosek = pytest.importorskip("mosek")

    def refuse(environment, feature):
        raise mosek.Error(mosek.rescode.err_missing_license_file, "no file")

    monkeypatch.setattr(mosek.Env, "checkoutlicense", refuse)
    with pytest.raises(InputError, match="MOSEK has no usable licence.*native"):
        minsparse.solve("case3_lmbd", solver="mosek")


@pytest.mark.parametrize("form", ["moment", "sos"])
def test_mosek_is_given_the_blocks_and_the_controls(form, monkeypatch):
    mosek = pytest.importorskip("mosek")
    seen = {}

    def record(task):
        seen["blocks"] = [task.getdimbarvarj(k) for k in range(task.getnumbarvar())]
        seen["rows"] = task.getnumcon()
        seen["threads"] = task.getintparam(mosek.iparam.num_threads)
        seen["seconds"] = task.getdouparam(mosek.dparam.optimizer_max_time)
        raise mosek.Error(mosek.rescode.err_internal, "optimising needs a licence")

    monkeypatch.setattr(driver, "require_solver", lambda name: None)
    monkeypatch.setattr(mosek.Task, "optimize", record)
    sdp = relaxed(*REAL)[0].sdp
    outcome = solve_external(
        sdp, "mosek", Controls(threads=3, deadline=time.monotonic() + 1e6), form
    )
    flat = FlatSdp(sdp, SHIFT)
    gram_entries = flat.scalar_count + sum(size * (size + 1) // 2 for size in flat.sizes)

    assert outcome.ending == Ending.BREAKDOWN
    assert sorted(seen["blocks"]) == sorted(flat.sizes)
    assert seen["rows"] == (len(flat.cost) if form == "moment" else gram_entries + sdp.link_count)
    assert seen["threads"] == 3 and 0 < seen["seconds"] <= 1e6


def test_mosek_stopping_without_a_solution_is_an_ending(monkeypatch):
    class Error(Exception):
        errno = "solution not defined"

    monkeypatch.setitem(sys.modules, "mosek", Mock(Error=Error))
    task = Mock(**{"getsolsta.side_effect": Error})
    for deadline, ending in ((np.inf, Ending.BREAKDOWN), (-np.inf, Ending.TIME_LIMIT)):
        request = adapters.Request({}, lambda options: {"task": task}, 1e-6, deadline, 1)
        assert adapters.run_mosek(request) == adapters.Reply(None, ending, 0)


def test_sdpa_leaves_standard_output_to_the_record(monkeypatch, capfd):
    backend = pytest.importorskip("sdpap").sdpacall
    solve = backend.solve_sdpa

    def remarking(*arguments):
        os.write(1, b"Strange behavior")
        return solve(*arguments)

    monkeypatch.setattr(backend, "solve_sdpa", remarking)
    solve_external(relaxed(*REAL)[0].sdp, "sdpa", Controls())
    os.write(1, b"record")
    assert capfd.readouterr().out == "record"


def test_importing_the_package_loads_no_cvxpy():
    code = "import sys, minsparse.solvers.external; sys.exit('cvxpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
