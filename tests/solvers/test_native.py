from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from unittest.mock import Mock, patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from minsparse.api import relax, solve
from minsparse.bounding.attempt import Attempt
from minsparse.relaxation.certify import best_certificate
from minsparse.relaxation.sdp import Part, Rows, Solution, pack, unpack
from minsparse.solvers import dispatch
from minsparse.solvers.native import (
    blocks,
    driver,
    fronts,
    iteration,
    link_system,
    precompile,
    schur,
)
from minsparse.solvers.native.batch import Batch
from minsparse.solvers.native.fronts import order_links
from minsparse.solvers.native.lanes import LANES
from minsparse.solvers.native.link_system import LinkSystem
from minsparse.solvers.native.monitor import Candidates
from minsparse.solvers.native.settings import DEFAULTS, Settings
from minsparse.solvers.native.strips import strip_start
from minsparse.solvers.native.team import Team
from minsparse.solvers.outcome import Controls, Ending

ALL_SHARED = Settings(
    least_shared_work=0, least_shared_link_work=0, shared_front_work=0, shared_columns=16
)
UNPROJECTED = Settings(projected_residual=0)


def use_settings(monkeypatch, **changes):
    solver = partial(driver.solve_native, settings=Settings(**changes))
    monkeypatch.setattr(dispatch, "solve_native", solver)


def lower_places(n):
    """The rows, the columns and the places in a triangle of strips."""
    i, j = np.tril_indices(n)
    return i, j, strip_start(i - i % LANES) + LANES * j + i % LANES


@pytest.fixture(scope="module")
def case14():
    program = relax("case14_ieee")
    return program._relaxation, program.feasible_cost


@settings(max_examples=30)
@given(st.integers(0, 999), st.sampled_from([*range(1, 13), 17, 33]), st.booleans())
def test_nesterov_todd_scaling_meets_its_definition(seed, size, hermitian):
    rng, hermitian = np.random.default_rng(seed), hermitian and size > 1
    roots = rng.normal(size=(2, size, size, 2)) @ [1, 1j * hermitian]
    s, x = (pack(root @ root.conj().T + np.eye(size), hermitian).copy() for root in roots)
    layout = blocks.describe_blocks(np.array([size]), np.array([hermitian]))
    scaling, d = np.empty(layout.square[-1]), np.empty(size)
    assert blocks.nesterov_todd(layout, s, x, scaling, d)
    diagonal = pack(np.diag(d), hermitian).copy()
    for given_matrix, inward, wanted in ((s, True, diagonal), (diagonal, False, x)):
        blocks.congruence(layout, scaling, given_matrix, inward, found := np.empty(len(s)))
        np.testing.assert_allclose(found, wanted, atol=1e-9)
    values, vectors = np.linalg.eigh(unpack(s - x, size, hermitian))
    blocks.clip_spectrum(layout, s - x, 0.0, np.inf, change := np.zeros(len(s)))
    clipped = (vectors * np.maximum(values, 0)) @ vectors.conj().T
    np.testing.assert_allclose(s - x + change, pack(clipped, hermitian), atol=1e-9)
    least = np.linalg.eigvalsh(unpack(s - x, size, hermitian))[0]
    assert blocks.least_eigenvalue(layout, s - x, 1e3) == pytest.approx(least)
    assert not blocks.nesterov_todd(layout, -s, x, scaling, d)


@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(2, 90), st.sampled_from([0.02, 0.3]))
def test_a_schur_block_meets_its_definition(seed, count, density):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 12, 4)
    hermitian = (rng.random(4) < 0.5) & (sizes > 1)
    length = np.where(hermitian, sizes**2, sizes * (sizes + 1) // 2).sum()
    entries = rng.normal(size=(length, count)) * (rng.random((length, count)) < density)
    none, no_rows = np.zeros(0, np.int64), Rows.from_dense(np.zeros((0, 1)))
    zeros, rows = np.zeros(count), Rows.from_dense(entries)
    batch = Batch([Part(zeros, sizes, hermitian, rows, none, no_rows, no_rows, none, zeros)])
    batch.scaling[:] = rng.normal(size=len(batch.scaling))
    scaled = np.array([batch._inward(column.copy()) for column in entries.T[1:]])
    matrix, stride = batch.schur(0, 0)
    found = matrix[: stride * stride].reshape(stride, stride)[: count - 1, : count - 1]
    np.testing.assert_allclose(np.triu(found), np.triu(scaled @ scaled.T), atol=1e-8)


@settings(max_examples=40)
@given(st.integers(0, 999), st.integers(1, 80), st.integers(1, 80), st.sampled_from([0.03, 0.9]))
def test_a_schur_block_with_pivots_is_that_of_the_free_moments(seed, free, pivots, density):
    rng, count = np.random.default_rng(seed), 1 + free + pivots
    entries = rng.normal(size=(78, count)) * (rng.random((78, count)) < 0.2)
    solved = rng.normal(size=(pivots, count)) * (rng.random((pivots, count)) < density)
    solved[:, 1 : 1 + free // 3] = solved[:, 1 + free :] = 0
    block, zeros = (np.array([12]), np.array([False]), Rows.from_dense(entries)), np.zeros(count)
    equalities = np.arange(1 + free, count), Rows.from_dense(solved)
    links = Rows.from_dense(np.zeros((0, 1))), np.zeros(0, np.int64)
    batch = Batch([Part(zeros, *block, *equalities, *links, zeros)])
    batch.scaling[:] = rng.normal(size=len(batch.scaling))
    scaled = np.array([batch._inward(batch._forward(unit)) for unit in np.eye(free)])
    matrix, stride = batch.schur(0, 0)
    found = matrix[: stride * stride].reshape(stride, stride)[:free, :free]
    np.testing.assert_allclose(np.triu(found), np.triu(scaled @ scaled.T), atol=1e-7)


@settings(max_examples=40)
@given(st.integers(0, 999), st.sampled_from([2, 3, 8, 9, 21]), st.booleans())
def test_a_spectrum_is_found_at_any_scale_with_zeros_and_repeats(seed, size, hermitian):
    rng = np.random.default_rng(seed)
    root = rng.integers(-1, 2, (size, size, 2)) @ [1, 1j * hermitian]
    root *= rng.random((size, size)) < rng.choice([0, 0.1, 1])
    scale = 10.0 ** rng.integers(-30, 30)
    matrix = root + root.conj().T - np.eye(size)
    layout = blocks.describe_blocks(np.array([size]), np.array([hermitian]))
    packed, (values, vectors) = scale * pack(matrix, hermitian), np.linalg.eigh(matrix)
    blocks.clip_spectrum(layout, packed, 0.0, np.inf, change := np.zeros(len(packed)))
    wanted = pack((vectors * np.maximum(-values, 0)) @ vectors.conj().T, hermitian)
    np.testing.assert_allclose(change / scale, wanted, atol=1e-12)
    assert blocks.least_eigenvalue(layout, packed, 9 * scale) / scale == pytest.approx(values[0])


@settings(max_examples=30)
@given(st.integers(0, 999), st.integers(1, 230), st.integers(0, 230))
def test_a_part_is_factored_and_eliminated_like_a_dense_one(seed, free, count):
    rng, none, zeros = np.random.default_rng(seed), np.zeros(0, np.int64), np.zeros(1 + free)
    entries = rng.normal(size=(free + 9, 1 + free))
    links = rng.normal(size=(count, 1 + free)) * (rng.random((count, 1 + free)) < 0.03)
    scalars = np.ones(free + 9, np.int64), np.zeros(free + 9, bool), Rows.from_dense(entries)
    linked = Rows.from_dense(links), np.arange(count)
    batch = Batch([Part(zeros, *scalars, none, Rows.from_dense(np.zeros((0, 1))), *linked, zeros)])
    batch.scaling[:], element = 1, np.full(batch.parts.element[-1], np.nan)
    assert batch.factor(0, 1, element, lambda size: np.full(size, np.nan))
    rows, b = (batch.entries @ batch.basis).toarray(), batch.links.toarray()
    inverse, (i, j, places) = np.linalg.inv(rows.T @ rows), lower_places(count)
    np.testing.assert_allclose(element[places], (b @ inverse @ b.T)[i, j], atol=1e-9)
    batch._unmet = rng.normal(size=free)
    np.testing.assert_allclose(batch.link_demand(), b @ inverse @ batch._unmet, atol=1e-9)


@settings(max_examples=30)
@given(st.integers(0, 999), st.integers(1, 450), st.integers(1, 3), st.sampled_from([12, 200]))
def test_the_link_system_is_solved_like_its_dense_sum(seed, count, threads, width):
    rng = np.random.default_rng(seed)
    firsts = range(0, count, width // 4)
    rows = [
        rng.permutation(np.unique((k + rng.integers(0, 2 * width, width)) % count)) for k in firsts
    ]
    rows += [np.array([k]) for k in range(count)]
    order, dense = order_links(rows, count, DEFAULTS.front_padding), np.zeros((count, count))
    system = LinkSystem(order, threads, ALL_SHARED)
    for own, start in zip(rows, system.elements.value_start, strict=False):
        own = own[np.argsort(order.place[own])]
        root, (i, j, places) = rng.normal(size=(len(own), len(own) + 1)), lower_places(len(own))
        dense[np.ix_(own, own)] += root @ root.T
        system.elements.values[start + places] = (root @ root.T)[i, j]
    rhs = rng.normal(size=count)
    with ThreadPoolExecutor(threads) as pool:
        assert system.factor(pool, 0.0)
        np.testing.assert_allclose(dense @ system.solve(pool, rhs), rhs, atol=1e-7)


def test_the_second_process_compiles_what_a_solve_needs(case14):
    kernels = (schur.factor_parts, schur.solve_parts, link_system._factor_fronts, blocks.congruence)
    driver.solve_native(case14[0].sdp, Controls())
    needed = [kernel.signatures for kernel in kernels]
    precompile.solve_newton_system()
    assert [kernel.signatures for kernel in kernels] == needed


@pytest.mark.parametrize("threads", [1, 2])
def test_a_singular_front_falls_back_on_a_ridge_and_an_indefinite_one_fails(threads):
    system = LinkSystem(
        order_links([np.arange(2)], 2, (0, 1)),
        threads,
        replace(ALL_SHARED, least_shared_link_work=np.inf),
    )
    with ThreadPoolExecutor(threads) as pool:
        system.elements.values[lower_places(2)[2]] = [1, 1 + 1e-12, 1]
        assert system.factor(pool, 0.0)
        assert system.solve(pool, np.ones(2)).sum() == pytest.approx(1, rel=1e-3)
        system.elements.values[lower_places(2)[2]] = [1, 2, 1]
        assert not system.factor(pool, 0.0)


class ShufflingPool(ThreadPoolExecutor):
    def map(self, job, *columns):
        calls = list(zip(*columns, strict=True))
        order = np.random.default_rng(len(calls)).permutation(len(calls))[::-1].tolist()
        futures = {k: self.submit(job, *calls[k]) for k in order}
        return [futures[k].result() for k in range(len(calls))]


def test_scheduling_scratch_and_a_shared_ordering_change_no_bit(case14, monkeypatch):
    def solved():
        controls = Controls(threads=3, tolerance=lambda value: 1e-2)
        best = driver.solve_native(case14[0].sdp, controls, ALL_SHARED).candidates[0]
        return np.concatenate([*best.moments, *best.grams, best.prices]).tobytes()

    fronts._order_links.cache_clear()
    usual = solved()
    monkeypatch.setattr(driver, "ThreadPoolExecutor", ShufflingPool)
    monkeypatch.setattr(Team, "room", lambda team, size: np.full(size, np.nan))
    assert solved() == usual and fronts._order_links.cache_info().hits == 1


def test_a_projection_proves_a_target_sooner(case14):
    relaxation, upper = case14
    controls = Controls(enough=0.9 * upper / relaxation.unit)
    slow, quick = (
        driver.solve_native(relaxation.sdp, controls, s) for s in (UNPROJECTED, DEFAULTS)
    )
    assert quick.ending == Ending.ENOUGH and quick.iterations < slow.iterations
    assert 0.9 * upper < best_certificate(relaxation, quick.candidates[:1])[0] < upper


def test_threads_do_not_change_the_answer(case14):
    relaxation, upper = case14
    one, two = (driver.solve_native(relaxation.sdp, Controls(threads=n)) for n in (1, 2))
    assert one.candidates[0].value == pytest.approx(two.candidates[0].value, rel=1e-6)
    assert one.candidates[0].value * relaxation.unit == pytest.approx(upper, rel=1e-6)


def test_knowing_that_the_solution_is_near_saves_iterations(case14):
    relaxation, upper = case14
    blind, near = (driver.solve_native(relaxation.sdp, Controls(depth=d)) for d in (None, 0.1))
    assert near.iterations < blind.iterations
    assert best_certificate(relaxation, near.candidates)[0] == pytest.approx(upper, rel=1e-6)


@pytest.mark.parametrize("fault", [KeyboardInterrupt, "breakdown"])
def test_an_interruption_or_a_breakdown_leaves_a_bound(case14, fault, monkeypatch):
    (relaxation, upper), steps, step = case14, iter(range(12)), iteration.Iterate.step

    def failing(self, centring):
        if next(steps, None) is not None:
            return step(self, centring)
        if fault is KeyboardInterrupt:
            raise fault
        return False

    monkeypatch.setattr(iteration.Iterate, "step", failing)
    outcome = driver.solve_native(relaxation.sdp, Controls(tolerance=lambda value: 1e-12))
    assert outcome.ending == (Ending.BREAKDOWN if fault == "breakdown" else Ending.INTERRUPTED)
    assert 0.9 * upper < best_certificate(relaxation, outcome.candidates)[0] < upper


def test_a_coarse_solve_goes_on_until_its_claim_can_be_proved(case14):
    relaxation, upper = case14
    outcome = driver.solve_native(relaxation.sdp, Controls(tolerance=lambda value: 0.2 * value))
    claimed = outcome.candidates[0].value * relaxation.unit
    assert outcome.ending == Ending.SOLVED
    assert 0.8 * upper < claimed < 0.99 * upper
    assert claimed <= best_certificate(relaxation, outcome.candidates[:1])[0] * (1 + 1e-9)


def test_centring_steps_are_spared_only_if_the_check_takes_little(case14):
    def coarse(loss):
        controls = Controls(tolerance=lambda value: 0.2 * value, loss=loss)
        return driver.solve_native(case14[0].sdp, controls, UNPROJECTED)

    refusal = Mock(return_value=np.inf)
    unasked, refused, passed = coarse(None), coarse(refusal), coarse(lambda solution: 0.0)
    assert 0 < refusal.call_count <= DEFAULTS.early_checks
    assert refused.candidates[0].value == unasked.candidates[0].value
    assert passed.ending == Ending.SOLVED
    assert passed.iterations < unasked.iterations


def test_minimal_stops_at_its_target_although_no_iterate_counts_as_feasible(monkeypatch):
    usual = solve("case5_pjm", sparsity="minimal")
    use_settings(monkeypatch, feasible_residual=1e-30)
    result = solve("case5_pjm", sparsity="minimal")
    assert result.status == "gap_closed"
    more = result.history[-1]["iterations"] - usual.history[-1]["iterations"]
    assert more < DEFAULTS.centring_steps / 2


def test_refinement_does_not_push_the_prices_of_damped_links_further(case14):
    sdp, prices = case14[0].sdp, []
    for refinements in (0, 3):
        own = Settings(price_damping=0.1, refined_residual=0, refinements=refinements)
        with ThreadPoolExecutor(1) as pool:
            iterate = iteration.Iterate(Team(sdp, pool, 1, own), 1e-8)
            iterate.start()
            assert iterate.step()
        prices.append(iterate.prices)
    assert np.abs(prices[0]).max() > 0.1
    np.testing.assert_allclose(*prices, atol=1e-6)


def test_an_iterate_that_rounding_ruined_does_not_displace_a_nearly_feasible_one():
    candidates = Candidates(DEFAULTS)
    for value, residual, mu in [(1, 2e-7, 4e-6), (2, 3e-6, 1e-6), (3, 1e-6, 6e-7), (4, 20, 5e-7)]:
        candidates.offer(Solution([], [], np.zeros(0), value), residual, mu)
    assert [solution.value for solution in candidates.ranked()] == [4, 3, 1]


def test_a_killed_solve_resumes_from_its_checkpoint(case14, tmp_path):
    sdp, seen = case14[0].sdp, []

    def kill(count, value):
        if count == 9:
            raise SystemExit

    with pytest.raises(SystemExit):
        driver.solve_native(
            sdp, Controls(checkpoint=tmp_path, report=kill), Settings(checkpoint_seconds=0)
        )
    controls = Controls(checkpoint=tmp_path, threads=2, report=lambda n, _: seen.append(n))
    resumed, whole = driver.solve_native(sdp, controls), driver.solve_native(sdp, Controls())
    assert seen[0] == 8
    assert resumed.candidates[0].value == pytest.approx(whole.candidates[0].value, rel=1e-6)

    seen.clear()
    next(tmp_path.iterdir()).write_bytes(b"damaged")
    driver.solve_native(sdp, controls)
    assert seen[0] == 0


def test_a_checkpoint_that_cannot_be_written_ends_no_solve(tmp_path, caplog):
    (tmp_path / "file").touch()
    result = solve("case3_lmbd", checkpoint=tmp_path / "file" / "folder", threads=1)
    assert result.status == "gap_closed" and "cannot write a checkpoint" in caplog.text


@pytest.mark.parametrize("earlier", [1e6, None], ids=["timed", "as release 0.1.0 wrote it"])
def test_a_resumed_solve_reports_its_earlier_time_and_keeps_its_whole_limit(
    tmp_path, monkeypatch, earlier
):
    use_settings(monkeypatch, checkpoint_seconds=0)
    options = {"sparsity": "minimal", "checkpoint": tmp_path, "time_limit": 1e4}

    def stop_after(iterations):
        def report(attempt, count, value):
            if count > iterations and attempt.run.checkpoint:
                raise SystemExit

        with patch.object(Attempt, "_report", report), pytest.raises(SystemExit):
            solve("case5_pjm", **options)
        (path,) = tmp_path.iterdir()
        with np.load(path) as stored:
            return path, dict(stored)

    path, arrays = stop_after(2)
    assert arrays.pop("seconds") > 0
    np.savez(path, *arrays.values(), **({"seconds": earlier} if earlier else {}))
    assert stop_after(4)[1]["seconds"] > (earlier or 0)

    result = solve("case5_pjm", **options)
    assert result.status == "gap_closed"
    for seconds in (result.seconds, result.timings["solve"], result.history[0]["solve_seconds"]):
        assert 0 < seconds - (earlier or 0) < 1e4
