"""Backends as test parameters. One that cannot solve here skips, and says why."""

import pytest

from convmodel.registry import why_unavailable


def backends(*names):
    reasons = {name: None if name == "auto" else why_unavailable(name) for name in names}
    skips = {name: pytest.mark.skipif(bool(why), reason=why or "") for name, why in reasons.items()}
    return pytest.mark.parametrize("backend", [pytest.param(n, marks=skips[n]) for n in names])


CONIC = ("clarabel", "ecos", "mosek")
