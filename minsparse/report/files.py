"""The files that a solve is asked to write."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

from minsparse.bounding.bracket import Bracket
from minsparse.cases import Case
from minsparse.cases.saving import check_solution_path
from minsparse.cases.solution import write_solution
from minsparse.errors import InputError
from minsparse.model.settings import Model
from minsparse.verification.present_format import write_proof
from minsparse.verification.writing import file_checksum, require_writable

File = str | os.PathLike[str]


@dataclass(frozen=True)
class Files:
    certificate: Path | None
    solution: Path | None

    @staticmethod
    def checked(certificate: File | None, solution: File | None, *inputs: object) -> "Files":
        """Refuse now what would fail after a long solve, or overwrite one of `inputs`."""
        files = Files(
            None if certificate is None else Path(certificate),
            None if solution is None else Path(check_solution_path(solution)),
        )
        taken = [os.path.realpath(own) for own in inputs if isinstance(own, str | os.PathLike)]
        for path in filter(None, [files.certificate, files.solution]):
            require_writable(path)
            if os.path.realpath(path) in taken:
                raise InputError(f"{path}: this solve reads or writes that file already")
            taken.append(os.path.realpath(path))
        return files

    def write(self, case: Case, model: Model, bracket: Bracket) -> tuple[str | None, list[str]]:
        """Returns the certificate's checksum, and remarks."""
        best, checksum = bracket.local, None
        if self.certificate:
            bounds, point = (bracket.lower, bracket.upper), best.point if best else None
            witness = bracket.upper_proof.witness
            write_proof(self.certificate, case, model, bracket.proof, bounds, point, witness)
            checksum = file_checksum(self.certificate)
        if self.solution:
            if best is None:
                return checksum, [f"{self.solution.name} is not written, for lack of a point"]
            if model.simplified:
                case = replace(case, notes=(*case.notes, "Thermal and angle limits were ignored."))
            solved = best.point, best.prices, best.multipliers
            return checksum, write_solution(self.solution, case, *solved)
        return checksum, []
