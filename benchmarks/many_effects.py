"""The default fit with 20 controls and 2,000 absorbed levels, against pyfixest's pooled fit.

`python -m benchmarks.many_effects [UNITS ...]`. The levels are 100 regions by 20 periods, or
employers that a tenth of the rows change to, whose equations are far less sparse.
"""

import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pyfixest as pf
from threadpoolctl import threadpool_limits

from benchmarks.designs import share_correct
from benchmarks.panels import with_nuisance
from benchmarks.scale import measure


def with_employers(case, levels=2000):
    rng, data = np.random.default_rng(1), case.data
    spells = ((rng.random(len(data)) < 0.1) | (data["time"] == 0)).cumsum()
    employer = rng.integers(levels, size=spells.max() + 1)[spells]
    effect = rng.standard_normal(levels)[employer]
    y = data["y"] - data["nuisance"] + effect
    return replace(case, data=data.assign(employer=employer, y=y), formula="y ~ x1 + x2 | employer")


def row(case):
    inputs, (slopes, effects) = [case.data.to_numpy()], case.formula.split("|")
    pooled = f"{slopes} + {case.options['common']} | unit + {effects}"

    def fit():
        result = case.fit()
        return result.groups, result.se

    (groups, _), ours = measure(fit, inputs)
    theirs = measure(lambda: pf.feols(pooled, case.data, {"CRV1": "unit"}), inputs)[1]["seconds"]
    correct = share_correct(groups, case.groups)
    return ours | {"pyfixest": theirs, "ratio": ours["seconds"] / theirs, "correct": correct}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = {}
    with threadpool_limits(1):
        for n in [int(n) for n in sys.argv[1:]] or [20_000, 40_000]:
            case = with_nuisance(n, 20, 0, controls=20, regions=n // 200)
            rows[f"regions ({n}, 20)"] = row(case)
            rows[f"employers ({n}, 20)"] = row(with_employers(case, n // 10))
    print(pd.DataFrame.from_dict(rows, "index").to_markdown(floatfmt=".2f"))
