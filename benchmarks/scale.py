"""Time and peak memory on large problems: `python -m benchmarks.scale [UNITS ...]`."""

import sys
import time
import tracemalloc

import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.designs import PAPER_SETTINGS, share_correct
from convmodel.problems import classo_arrays, rel_iv, simulate_iv, simulate_panel


def measure(fit, inputs):
    """The least of three times, and in a run of its own the peak of memory beyond the inputs."""
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        fit()
        seconds.append(time.perf_counter() - began)
    tracemalloc.start()
    result = fit()
    peak, size = tracemalloc.get_traced_memory()[1], sum(array.nbytes for array in inputs)
    tracemalloc.stop()
    return result, {"seconds": min(seconds), "peak MB": peak / 1e6, "peak / inputs": peak / size}


def classo_row(n):
    panel = simulate_panel(n, 25)
    arrays = panel.arrays()

    def fit():
        result = classo_arrays(*arrays, **PAPER_SETTINGS)
        return result.groups, result.se

    (groups, _), row = measure(fit, arrays)
    return row | {"outcome": f"{share_correct(groups, panel.groups):.1%} correct"}


def rel_row(n, m):
    data = simulate_iv(n, m)
    result, row = measure(lambda: rel_iv(data.y, data.X, data.Z), (data.y, data.X, data.Z))
    return row | {"outcome": f"coef {result.coef.round(3)}"}


if __name__ == "__main__":
    sizes = [int(n) for n in sys.argv[1:]] or [20_000, 200_000, 1_000_000]
    with threadpool_limits(1):
        rows = {f"C-Lasso ({n}, 25)": classo_row(n) for n in sizes}
        rows["REL (2400, 1600)"] = rel_row(2400, 1600)
    print(pd.DataFrame.from_dict(rows, "index").to_markdown(floatfmt=".2f"))
