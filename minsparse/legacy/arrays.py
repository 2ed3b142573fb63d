"""The arrays of a file of format 1 or 2, as the present checker takes them."""

import hashlib
from dataclasses import replace

import numpy as np

from minsparse.algebra.balls import Array, gather_rows
from minsparse.algebra.frame import triangle
from minsparse.algebra.lists import Lists, ranks_of, starts_of
from minsparse.algebra.problem import COST, Problem
from minsparse.errors import InputError
from minsparse.proof.certificate import Certificate
from minsparse.proof.storage import Archive

_SHARES = ("share_counts", "share_polynomials", "share_pieces")


class Stored:
    """All parts end to end. Each term of the cost and of the spread equalities has a home."""

    def __init__(self, archive: Archive) -> None:
        whole = archive.take_certificate("", **dict.fromkeys(_SHARES, np.zeros(0, np.int64)))
        self.whole = replace(whole, share_counts=np.zeros(whole.set_count, np.int64))
        self.whole.require_consistent()
        self.homes = archive.take("term_homes", int)

    def gram_checksum(self) -> str:
        digest, ends = hashlib.sha256(), starts_of(self.whole.gram_lengths).tolist()
        for size, first, last in zip(self.whole.gram_sizes.tolist(), ends, ends[1:], strict=False):
            gram = np.zeros((size, size), "<c16")
            gram[triangle(size, 0)] = self.whole.grams[first:last]
            np.fill_diagonal(gram, gram.diagonal().conj())
            digest.update((gram + 0j).tobytes())  # + 0j drops the signs of 0
        return digest.hexdigest()

    def part(self, problem: Problem, spans: list[slice]) -> Certificate:
        """From its share of the sets, transfers, spread equalities and homes, or from all."""
        whole, spans = self.whole, spans or [slice(None)] * 4
        sets, moved = np.arange(whole.set_count)[spans[0]], np.arange(len(whole.givers))[spans[1]]
        spread, homes = whole.spread[spans[2]], self.homes[spans[3]]
        if not len(sets):
            return Certificate()
        if spread.max(initial=0) >= len(problem.senses):
            raise InputError("the certificate has an unknown constraint")
        shared = np.append(COST, spread)
        owners = np.arange(len(shared)).repeat(np.diff(problem.first_pieces)[shared])
        if len(homes) != len(owners) or homes.max(initial=0) >= len(sets):
            raise InputError("the certificate has a term without a set")
        shares = Lists.grouped(homes, np.arange(len(homes)), len(sets))
        frames = whole.frames.select(np.append(sets, whole.set_count + moved))
        grams, multipliers = _of(whole.gram_counts, sets), _of(whole.multiplier_counts, sets)
        terms, moved_terms = (
            _of(whole.multiplier_lengths, multipliers),
            _of(whole.transfer_lengths, moved),
        )
        return Certificate(
            orders=frames.orders,
            variable_counts=frames.variables.lengths,
            variables=frames.variables.items,
            coordinates=frames.entries,
            gram_counts=whole.gram_counts[sets],
            gram_sizes=whole.gram_sizes[grams],
            grams=whole.grams[_of(whole.gram_lengths, grams)],
            multiplier_counts=whole.multiplier_counts[sets],
            constraints=whole.constraints[multipliers],
            multiplier_lengths=whole.multiplier_lengths[multipliers],
            multiplier_monomials=whole.multiplier_monomials[terms],
            multiplier_coefficients=whole.multiplier_coefficients[terms],
            givers=whole.givers[moved],
            takers=whole.takers[moved],
            transfer_lengths=whole.transfer_lengths[moved],
            transfer_monomials=whole.transfer_monomials[moved_terms],
            transfer_coefficients=whole.transfer_coefficients[moved_terms],
            spread=spread,
            spread_multipliers=whole.spread_multipliers[spans[2]],
            share_counts=shares.lengths,
            share_polynomials=shared[owners[shares.items]],
            share_pieces=ranks_of(owners)[shares.items],
        )


def _of(lengths: Array, rows: Array) -> Array:
    return np.asarray(gather_rows(starts_of(lengths), rows)[0])
