"""A sum of logs on a simplex, with any further rows: the inner problem of empirical likelihood."""

from convmodel import Term
from convmodel.backend import Session, Settings

from ..composite import Reading
from .session import SimplexLogs


def recognise(reading: Reading, settings: Settings) -> Session | None:
    has_logs = any(block.kind is Term.LOG for block in reading.problem.terms)
    return SimplexLogs(reading.problem, settings) if has_logs else None
