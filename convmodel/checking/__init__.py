"""Judges every backend's verdict on the problem as it was given. docs/ir.md has the promises."""

from convmodel.checking.judge import Judge, Judgement

__all__ = ["Judge", "Judgement"]
