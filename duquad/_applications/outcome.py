"""The base of an application's answer, which holds the solver's own."""

from .._problem.result import Result, Status


class Outcome:
    result: Result

    @property
    def status(self) -> Status:
        return self.result.status

    @property
    def success(self) -> bool:
        return self.result.success
