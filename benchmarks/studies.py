"""Monte Carlo evidence: `python -m benchmarks.studies {coverage,models} [--draws N]`."""

import argparse
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.designs import PANEL_MODELS, quiet_about_intervals, share_correct
from convmodel.problems import classo, match_groups, monte_carlo, simulate_panel


def fit(panel, design="gaussian", **options):
    with quiet_about_intervals():
        return classo("y ~ x1 + x2", panel.data, "unit", "time", **PANEL_MODELS[design], **options)


def coverage_draw(T, seed):
    """The share of the six 95% intervals that hold their true slope, and their mean width."""
    panel = simulate_panel(100, T, seed)
    result = fit(panel, groups=3)
    pairs = match_groups(result.groups, panel.groups)
    truth = panel.coef.loc[[pairs[group] for group in result.coef.index]].to_numpy().ravel()
    row = {}
    for name, source in (("usual", result), ("bootstrap", result.bootstrap(199, seed + 1))):
        low, high = source.conf_int().to_numpy().T
        row |= {
            name: np.mean((low <= truth) & (truth <= high)),
            f"{name} width": np.mean(high - low),
        }
    return row


def model_draw(design, seed):
    panel = simulate_panel(100, 50, seed, design=design)
    result = fit(panel, design)
    with quiet_about_intervals():
        three = result.with_groups(3)
    pairs = match_groups(three.groups, panel.groups)
    commonest = three.groups.groupby(panel.groups).agg(lambda groups: groups.mode()[0])
    row = {
        "correct": share_correct(result.groups, panel.groups),
        "merged": commonest.nunique() < 3,
        "K = 3": result.n_groups == 3,
        "bias of x1": (three.coef.rename(pairs) - panel.coef)["x1"].mean(),
    }
    if design == "endogenous":
        row["bias of x1, least squares"] = (
            fit(panel, groups=3).coef["x1"].mean() - panel.coef["x1"].mean()
        )
    return row


def table(draws_by_case, reps, n_jobs):
    """Each statistic's mean (Monte Carlo standard error), with a column per case."""
    columns = {}
    for case, draw in draws_by_case.items():
        study = monte_carlo(draw, reps, n_jobs=n_jobs)
        cells = {
            name: f"{s['mean']:.4f} ({s['mc_se']:.4f})" for name, s in study.summary().iterrows()
        }
        columns[case] = cells | {"failed draws": str(len(study.failures))}
    return pd.DataFrame(columns).fillna("").to_markdown(disable_numparse=True)


STUDIES = {
    "coverage": {f"(100, {T})": partial(coverage_draw, T) for T in (15, 50)},
    "models": {design: partial(model_draw, design) for design in PANEL_MODELS},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--draws", type=int, default=200)
    parser.add_argument("--n-jobs", type=int, default=-1)
    arguments = parser.parse_args()
    print(table(STUDIES[arguments.study], arguments.draws, arguments.n_jobs))
