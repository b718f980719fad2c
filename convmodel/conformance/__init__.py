"""Problems with known answers, for any backend: `python -m convmodel.conformance NAME`."""

from convmodel.conformance.cases import Case, cases
from convmodel.conformance.runner import Result, check, run

__all__ = ["Case", "Result", "cases", "check", "run"]
