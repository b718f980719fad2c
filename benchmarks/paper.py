"""Gao and Shi's tables, ours beside theirs: `python -m benchmarks.paper [--draws N]`.

The published figures are the Rmosek rows of arXiv:1806.10423. Every time is measured here.
"""

import argparse
import os
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import china, designs
from benchmarks.peers import cvxpy_classo, cvxpy_models
from convmodel.problems import (
    classo_arrays,
    monte_carlo,
    rel_iv,
    rel_weights,
    simulate_iv,
    simulate_panel,
)

TABLE_1 = {
    "RMSE": [0.0762, 0.0386, 0.0247, 0.0428, 0.0278, 0.0174],
    "correct": [0.8987, 0.9645, 0.9965, 0.9019, 0.9668, 0.9969],
}
TABLE_4 = {"bias": [-0.020, -0.018, -0.004, -0.008], "RMSE": [0.135, 0.162, 0.078, 0.093]}
SETTINGS = {
    "paper's settings": designs.PAPER_SETTINGS,
    'with assign="fit"': {**designs.PAPER_SETTINGS, "assign": "fit"},
    "defaults": {"groups": 3},
}
TIMED_DRAWS = 3


def show(title, rows, columns):
    table = pd.DataFrame.from_dict(rows, "index", columns=list(map(str, columns)))
    print(f"## {title}\n\n{table.to_markdown(disable_numparse=True)}\n", flush=True)


def mean_cell(values, digits=4):
    return f"{values.mean():.{digits}f} ({values.sem():.{digits}f})"


def root_cell(squares, digits=4):
    """The root of the mean, with its standard error by the delta method."""
    root = np.sqrt(squares.mean())
    return f"{root:.{digits}f} ({squares.sem() / (2 * root):.{digits}f})"


def classo_draw(size, settings, seed):
    panel = simulate_panel(*size, seed)
    arrays, began = panel.arrays(), time.perf_counter()
    with designs.quiet_about_intervals():
        result = classo_arrays(*arrays, **settings, progress=False)
    return {
        "seconds": time.perf_counter() - began,
        "square": designs.first_slope_error(result, panel),
        "correct": designs.share_correct(result.groups, panel.groups),
        "converged": result.converged,
    }


def rel_draw(size, seed):
    data = simulate_iv(*size, seed)
    result = rel_iv(data.y, data.X, data.Z)
    return {"error": result.coef[0] - 1, "converged": result.converged}


def failures(study):
    return str(len(study.failures) + (~study.draws["converged"]).sum())


def table_1(draws, n_jobs):
    classo_draw((30, 10), designs.PAPER_SETTINGS, 0)  # compiles
    rows = {f"{name}, published": [f"{v:.4f}" for v in values] for name, values in TABLE_1.items()}
    for name, settings in SETTINGS.items():
        workers = 1 if settings is designs.PAPER_SETTINGS else n_jobs  # those are timed
        began = time.perf_counter()
        studies = [
            monte_carlo(partial(classo_draw, size, settings), draws, n_jobs=workers)
            for size in designs.PANEL_SIZES
        ]
        if workers == 1:
            fitting = sum(study.draws["seconds"].sum() for study in studies)
            print(
                f"{6 * draws} fits, {name}, one core: {fitting:.0f} s; "
                f"{time.perf_counter() - began:.0f} s with simulating and scoring\n"
            )
        rows[f"RMSE, {name}"] = [root_cell(study.draws["square"]) for study in studies]
        rows[f"correct, {name}"] = [mean_cell(study.draws["correct"]) for study in studies]
        rows[f"failed or not converged, {name}"] = [failures(study) for study in studies]
    ordered = dict(sorted(rows.items(), key=lambda row: row[0].split(",")[0]))
    show(
        f"Table 1: C-Lasso, {draws} draws (Monte Carlo standard errors)",
        ordered,
        designs.PANEL_SIZES,
    )


def table_4(draws, n_jobs):
    studies = [
        monte_carlo(partial(rel_draw, size), draws, n_jobs=n_jobs) for size in designs.REL_SIZES
    ]
    rows = {
        "bias, published": [f"{value:.3f}" for value in TABLE_4["bias"]],
        "bias": [mean_cell(study.draws["error"], 3) for study in studies],
        "RMSE, published": [f"{value:.3f}" for value in TABLE_4["RMSE"]],
        "RMSE": [root_cell(study.draws["error"] ** 2, 3) for study in studies],
        "failed or not converged": [failures(study) for study in studies],
    }
    show(f"Table 4: REL, {draws} draws (Monte Carlo standard errors)", rows, designs.REL_SIZES)


def milliseconds(function, cases):
    """The mean time of `function(*case)`."""
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        began = time.perf_counter()
        for case in cases:
            function(*case)
        return f"{1e3 * (time.perf_counter() - began) / len(cases):,.1f}"


def table_1_times():
    panels = [
        [simulate_panel(*size, seed) for seed in range(TIMED_DRAWS)] for size in designs.PANEL_SIZES
    ]
    long = [[panel.arrays() for panel in each] for each in panels]
    wide = [
        [(designs.balanced(p, "y")[..., 0], designs.balanced(p, "x1", "x2"), 3, 0.5) for p in each]
        for each in panels
    ]
    fits = {
        b: (partial(classo_arrays, **designs.PAPER_SETTINGS, backend=b), long)
        for b in designs.conic_backends()
    }
    fits["CVXPY, best"] = partial(cvxpy_classo.least_squares, solver="clarabel-tuned"), wide
    fits["CVXPY, rebuilt each sub-step"] = cvxpy_classo.least_squares_plain, wide
    rows = {
        name: [milliseconds(fit, cases) for cases in data] for name, (fit, data) in fits.items()
    }
    show(f"Table 1, times: ms per fit, {TIMED_DRAWS} draws", rows, designs.PANEL_SIZES)


def table_5():
    data = [
        [designs.rel_moments(*size, seed) for seed in range(TIMED_DRAWS)]
        for size in designs.REL_SIZES
    ]
    rel_weights(*data[0][0])  # compiles
    fits = {backend: partial(rel_weights, backend=backend) for backend in designs.conic_backends()}
    fits |= {
        f"CVXPY, {name}": partial(cvxpy_models.rel_value, solver=name)
        for name in cvxpy_models.SOLVERS
    }
    rows = {name: [milliseconds(fit, cases) for cases in data] for name, fit in fits.items()}
    show(f"Table 5: ms per inner problem, {TIMED_DRAWS} draws", rows, designs.REL_SIZES)


def tables_2_and_3(folder):
    if not (folder / china.DATA_FILE).exists():
        print(
            f"## Tables 2 and 3\n\nSkipped: there is no {folder / china.DATA_FILE}. {china.WHERE}\n"
        )
        return
    panel, columns = china.read_panel(folder), {}
    for name in china.SPECIFICATIONS:
        result, published = china.fit(panel, name), china.published_groups(folder, name)
        agree = round(30 * designs.share_correct(result.groups, published["group"]))
        members = published["province"].groupby(result.groups.to_numpy()).agg(", ".join)
        columns[name] = [
            result.n_groups,
            f"{result.selection['ic'].min():.5f}",
            f"{agree} of 30",
            *members,
        ]
    labels = ["K", "criterion", "as published", "group 1", "group 2"]
    show(
        "Table 2: China's provinces",
        dict(zip(labels, zip(*columns.values(), strict=True), strict=True)),
        columns,
    )
    fits = {backend: partial(china.fit, backend=backend) for backend in designs.conic_backends()}
    fits["CVXPY, parametrised (the iterations alone)"] = china.iterate_in_cvxpy
    rows = {
        who: [milliseconds(fit, [(panel, name)]) for name in columns] for who, fit in fits.items()
    }
    show("Table 3: ms for the whole grid", rows, columns)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--n-jobs", type=int, default=-1)
    default = os.environ.get("CONVMODEL_REFERENCE_DATA", "../shared/data")
    parser.add_argument("--data", type=Path, default=default, help="the folder that holds china/")
    arguments = parser.parse_args()
    table_1(arguments.draws, arguments.n_jobs)
    table_4(arguments.draws, arguments.n_jobs)
    tables_2_and_3(arguments.data / "china")
    table_1_times()
    table_5()
