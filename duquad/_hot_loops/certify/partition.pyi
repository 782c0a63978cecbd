from typing import Any

from ..._problem.types import Array

class Partition:
    dearest: int
    def __init__(self, problem: dict[str, Any]) -> None: ...
    def start(self, cuts: Array, flops: int) -> tuple[Array, Array, Array]: ...
    def expand(
        self, records: Array, starts: Array, groups: Array
    ) -> tuple[Array, Array, Array]: ...
