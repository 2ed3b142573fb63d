"""A user's own sets: lists of bus numbers, checked and turned into positions."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

from minsparse.cases import Case
from minsparse.errors import InputError


class Listed(NamedTuple):
    numbers: list[list[int]]
    positions: tuple[tuple[int, ...], ...]

    @staticmethod
    def checked(case: Case, sets: Any) -> "Listed":
        if sets is None:
            return Listed([], ())
        at = {number: k for k, number in enumerate(case.network.buses.number.tolist())}
        known = {own: at[number] for own, number in case.bus_numbers.items() if number in at}
        numbers = []
        for k, given in enumerate(_items(sets, "sets must be lists of bus numbers")):
            if not (buses := _items(given, f"sets[{k}] must be a list of bus numbers")):
                raise InputError(f"sets[{k}] is empty")
            for bus in buses:
                if isinstance(bus, bool) or not isinstance(bus, Real) or bus not in known:
                    raise InputError(f"sets[{k}]: {case.name} has no bus {bus!r:.40} in service")
            numbers.append(sorted(set(map(int, buses))))
        return Listed(numbers, tuple(tuple(sorted({known[b] for b in own})) for own in numbers))

    @property
    def settings(self) -> dict[str, Any]:
        return {"sets": self.numbers} if self.numbers else {}


def _items(given: Any, rule: str) -> list[Any]:
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
        raise InputError(f"{rule}, as in sets=[[1, 2, 5], [4, 7, 9]], not {given!r:.60}")
    return list(given)
