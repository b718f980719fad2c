"""Whether the groups found are real, and the intervals cover.

`python -m benchmarks.real_groups [STUDY ...] [--draws N]`; cells of 2,000 units get half as many.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import panels
from benchmarks.designs import PANEL_SIZES, share_correct
from benchmarks.panels import ERRORS, ONE, counts, dynamic, linear, simulated, with_holes
from convmodel.problems import match_groups, monte_carlo

SIZES = [(100, 15), (100, 40), (500, 10), (2000, 20)]
SIX = [(a, b) for a in (0, 1, 2) for b in (0.5, 1.5)]
ONE_LAG = ((0.6, 1.0),)


def choice(design, seed):
    case = design(seed)
    fit, K = case.fit(), len(case.coef)
    return {
        "K right": fit.n_groups == K,
        "K too large": fit.n_groups > K,
        "test rejects": fit.test_one_group().rejects,
    }


def against_published(design, seed):
    case = design(seed)
    fits = {"robust": case.fit(), "published": case.fit(criterion="published")}
    row = {f"K right, {name}": fit.n_groups == len(case.coef) for name, fit in fits.items()}
    for name, fit in fits.items():
        row[f"correct, {name}"] = share_correct(fit.groups, case.groups)
    return row


def coverage(design, seed, terms=slice(None)):
    """At the true K: the share of 95% intervals that hold their slope, and the squared error."""
    case = design(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = case.fit(groups=len(case.coef))
    used = np.isin(case.data["unit"].unique(), fit.groups.index)
    pairs, row = match_groups(fit.groups, case.groups[used]), {}
    truth = case.coef[[pairs[group] for group in fit.coef.index]]
    for name, source in (("usual", fit), ("corrected", fit.corrected())):
        low, high = source.conf_int().to_numpy()[: truth.size].T.reshape(2, *truth.shape)
        row[f"covers, {name}"] = ((low <= truth) & (truth <= high))[:, terms].mean()
        row[f"RMSE, {name}"] = ((source.coef.to_numpy() - truth) ** 2)[:, terms].mean()
    return row | {"warns": any("corrected()" in str(each.message) for each in caught)}


def cells(draw, design, name, sizes, /, **settings):
    return {f"{name} {size}": partial(draw, partial(design, *size, **settings)) for size in sizes}


def by_errors(**settings):
    groups = (cells(choice, linear, errors, SIZES, errors=errors, **settings) for errors in ERRORS)
    return {name: draw for group in groups for name, draw in group.items()}


def real_placebo(name, time_effects, seed):
    return panels.placebo(panels.real_panel(name), seed, time_effects)


TWO = [(100, 25), (500, 12)]
STUDIES = {
    "one": by_errors(slopes=ONE),
    "three": by_errors(),
    "models": {
        **cells(choice, dynamic, "dynamic", TWO, slopes=ONE_LAG),
        **cells(choice, dynamic, "dynamic, het", TWO, slopes=ONE_LAG, uneven=True),
        **cells(choice, dynamic, "dynamic GMM", TWO, slopes=ONE_LAG, gmm=True),
        **cells(choice, simulated, "GMM", TWO, design="endogenous", one_group=True),
        **cells(choice, simulated, "logit", TWO, design="logit", one_group=True),
        **cells(choice, counts, "overdispersed counts", TWO),
        **cells(choice, counts, "serially correlated counts", TWO, rho=0.7),
        "unbalanced, all (200, 20)": partial(
            choice, partial(with_holes, partial(linear, 200, 20, errors="all", slopes=ONE))
        ),
    },
    "placebos": {
        f"{name}{', period effects' * effects}": partial(
            choice, partial(real_placebo, name, effects)
        )
        for name in panels.REAL
        for effects in (False, True)
    },
    "paper": cells(against_published, linear, "iid", PANEL_SIZES),
    "more": {
        **cells(choice, linear, "six groups", [(300, 25), (300, 50)], slopes=SIX),
        **cells(
            choice,
            linear,
            "a group of 5%",
            [(100, 25), (200, 25), (1000, 25)],
            slopes=((1, 1), (2, 0)),
            shares=(0.95, 0.05),
        ),
        **cells(choice, dynamic, "dynamic", [(100, 25)]),
        **cells(choice, simulated, "GMM", [(100, 25)], design="endogenous"),
        **cells(choice, simulated, "logit", [(100, 25)], design="logit"),
        **cells(choice, simulated, "Poisson", [(100, 25)], design="poisson"),
        "unbalanced, all (200, 20)": partial(
            choice, partial(with_holes, partial(linear, 200, 20, errors="all"))
        ),
    },
    "coverage": {
        **cells(coverage, linear, "iid", [(100, 15), (100, 50), (1000, 10)]),
        **cells(coverage, linear, "all", [(100, 15), (1000, 10)], errors="all"),
        **cells(coverage, linear, "ar", [(1000, 20)], errors="ar"),
        **cells(partial(coverage, terms=0), dynamic, "lag's slope", [(100, 25)]),
        **cells(
            partial(coverage, terms=0),
            dynamic,
            "lag's slope, one group",
            [(100, 25)],
            slopes=ONE_LAG,
        ),
        **cells(coverage, simulated, "GMM", [(200, 15)], design="endogenous"),
        **cells(coverage, simulated, "logit", [(200, 25)], design="logit"),
        **cells(coverage, simulated, "Poisson", [(200, 15)], design="poisson"),
    },
}


def quietly(draw, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return draw(seed)


def table(draws_by_cell, reps, n_jobs):
    rows = {}
    for cell, draw in draws_by_cell.items():
        count = max(reps // 2, 1) if "(2000," in cell else reps
        study = monte_carlo(partial(quietly, draw), count, n_jobs=n_jobs)
        rows[cell] = {**study.draws.mean(), "failed": len(study.failures)}
    means = pd.DataFrame(rows).T
    means = means.apply(lambda column: np.sqrt(column) if "RMSE" in column.name else column)
    means.loc["mean of the cells"] = means.mean()
    return means.round(3).to_markdown()


def main(studies, description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(studies))
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--n-jobs", type=int, default=-1)
    arguments = parser.parse_args()
    for study in arguments.studies or studies:
        print(
            f"## {study}\n\n{table(studies[study], arguments.draws, arguments.n_jobs)}\n",
            flush=True,
        )


if __name__ == "__main__":
    main(STUDIES, __doc__)
