"""The short C-Lasso fits, timed in turn: `python -m benchmarks.side_by_side FILE [ROUNDS]`.

On a shared machine the speed drifts between one benchmark and the next, and their ratio with it.
Here every round times all contenders. FILE gets the median milliseconds, as JSON.
"""

import json
import sys
import timeit
import warnings
from functools import partial
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.designs import conic_backends
from benchmarks.peers import cvxpy_classo
from benchmarks.test_classo import Case

_NATIVE_REPEATS = 20  # so that it runs about as long as the others


def compare(design, rounds):
    case = Case(design)
    fits = {backend: partial(case.fit, backend=backend) for backend in conic_backends()}
    fits |= {f"CVXPY, {solver}": partial(case.cvxpy, solver) for solver in cvxpy_classo.SOLVERS}
    if design == "gaussian":
        plain = partial(cvxpy_classo.least_squares_plain, case.y, case.X, 3, 0.5)
        fits["CVXPY, rebuilt each sub-step"] = plain
    repeats = {name: _NATIVE_REPEATS if name == "auto" else 1 for name in fits}
    rows = [
        {
            name: timeit.timeit(fit, number=repeats[name]) / repeats[name]
            for name, fit in fits.items()
        }
        for _ in range(rounds + 1)
    ]
    return case.group, (1e3 * pd.DataFrame(rows[1:]).median()).to_dict()  # the first warms up


if __name__ == "__main__":
    rounds = int(sys.argv[2]) if sys.argv[2:] else 20
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        times = dict(compare(design, rounds) for design in ("gaussian", "endogenous"))
    Path(sys.argv[1]).write_text(json.dumps(times, indent=1))
