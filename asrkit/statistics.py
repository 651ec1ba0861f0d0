"""Sufficient statistics that add up: across batches, threads and processes."""

import operator
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import reduce
from typing import Any, Protocol, TypeVar

from torch import Tensor


class Summable(Protocol):
    def __add__(self, other: Any, /) -> Any: ...


SomeSummable = TypeVar("SomeSummable", bound=Summable)
SomeStatistics = TypeVar("SomeStatistics", bound="Statistics")


@dataclass
class Statistics:
    """A dataclass of float64 tensors whose shapes depend on the model and not on the data.

    Summing each of `tensors()` over any split of the data gives the statistics of the whole.
    """

    def tensors(self) -> list[Tensor]:
        return [getattr(self, field.name) for field in fields(self)]

    def __add__(self: SomeStatistics, other: SomeStatistics) -> SomeStatistics:
        return type(self)(*map(operator.add, self.tensors(), other.tensors()))


def total(parts: Iterable[SomeSummable]) -> SomeSummable:
    """The sum of at least one part, taken pairwise so that sums that grow stay cheap to add."""
    sums: list[SomeSummable] = []
    for count, part in enumerate(parts, 1):
        sums.append(part)
        while count % 2 == 0:
            sums[-2:], count = [sums[-2] + sums[-1]], count // 2
    return reduce(operator.add, sums)
