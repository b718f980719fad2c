"""Groups beside controls and fixed effects, and groups with their own paths over time.

`python -m benchmarks.shared_terms [STUDY ...] [--draws N]`.
"""

from functools import partial

import numpy as np

from benchmarks.designs import share_correct
from benchmarks.panels import ONE, grouped_effects, simulated, true_paths, with_nuisance
from benchmarks.real_groups import cells, choice, coverage, main
from convmodel.problems import classo, match_groups

FAMILIES = ("endogenous", "poisson", "logit", "probit")


def against_known_nuisance(design, seed):
    case = design(seed)
    known = case.data.assign(y=case.data["y"] - case.data["nuisance"])
    fit, oracle = case.fit(), partial(classo, "y ~ x1 + x2", known, "unit", "time")
    return {
        "K = 3": fit.n_groups == 3,
        "correct": share_correct(fit.groups, case.groups),
        "correct, known": share_correct(oracle().groups, case.groups),
        "correct at K = 3": share_correct(fit.with_groups(3).groups, case.groups),
        "at K = 3, known": share_correct(oracle(groups=3).groups, case.groups),
    }


def against_peer(design, seed):
    from benchmarks.peers import grouped_effects as peer

    case = design(seed)
    K, T, row = len(case.coef), case.data["time"].nunique(), {}
    truth, fit = true_paths(T, K, design.keywords["size"])[case.groups], case.fit(groups=K)
    ours = fit.groups.to_numpy() - 1, fit.group_paths.to_numpy().T
    for name, (groups, paths) in (("ours", ours), ("peer", peer.fit(case, K, seed % 2**32))):
        paths, pairs = paths - paths.mean(axis=1, keepdims=True), match_groups(case.groups, groups)
        matched = paths[[pairs.get(group, 0) for group in case.groups]]
        row[f"correct, {name}"] = share_correct(groups, case.groups)
        row[f"RMSE of paths, {name}"] = np.mean((matched - truth) ** 2)
    return row


def common_coverage(design, seed):
    """Of the slope on x1, which is 0.5, at the true K."""
    case = design(seed)
    fit, row = case.fit(groups=len(case.coef)), {}
    for name, source in (("usual", fit), ("corrected", fit.corrected())):
        low, high = source.conf_int().to_numpy()[-1]
        row[f"covers, {name}"] = low <= 0.5 <= high
        row[f"RMSE, {name}"] = (source.common_coef.iloc[-1] - 0.5) ** 2
    return row


def by_family(draw, design, sizes, name="", **settings):
    return {
        cell: each
        for family in FAMILIES
        for cell, each in cells(
            draw, design, f"{name}{family}", sizes, family=family, **settings
        ).items()
    }


PAPER, PATHS, FEW = [(120, 20)], [(100, 20)], {"controls": 5, "regions": 3, "shock": 0.5}
STUDIES = {
    "nuisance": {
        **cells(against_known_nuisance, with_nuisance, "6 regions", PAPER),
        **cells(against_known_nuisance, with_nuisance, "6, weak shocks", PAPER, shock=0.3),
        **cells(against_known_nuisance, with_nuisance, "6, strong shocks", PAPER, shock=3.0),
        **cells(against_known_nuisance, with_nuisance, "12 regions", PAPER, regions=12),
        **cells(against_known_nuisance, with_nuisance, "24 regions", PAPER, regions=24),
        **cells(
            against_known_nuisance, with_nuisance, "24, weak shocks", PAPER, regions=24, shock=0.3
        ),
    },
    "nuisance-one": {
        **cells(choice, with_nuisance, "6 regions", PAPER, slopes=ONE),
        **cells(choice, with_nuisance, "24 regions", PAPER, slopes=ONE, regions=24),
        **by_family(choice, with_nuisance, [(120, 30)], slopes=((0.4, 0.4),), **FEW),
    },
    "nuisance-families": by_family(choice, with_nuisance, [(120, 30)], **FEW),
    "nuisance-coverage": {
        **cells(coverage, with_nuisance, "least squares", PAPER),
        **by_family(coverage, with_nuisance, [(120, 30)], **FEW),
        **cells(coverage, simulated, "probit alone", [(200, 25)], design="probit"),
    },
    "paths-peer": {
        **cells(against_peer, grouped_effects, "common slope", [(100, 10)], size=0.6),
        **cells(against_peer, grouped_effects, "close", [(100, 10)], size=0.5, by_group=True),
        **cells(against_peer, grouped_effects, "apart", [(100, 20)], size=0.7, by_group=True),
        **cells(against_peer, grouped_effects, "four", [(60, 12)], size=0.6, K=4, by_group=True),
    },
    "paths-choice": {
        **cells(choice, grouped_effects, "one", [(100, 20), (500, 8), (30, 40)], K=1),
        **cells(choice, grouped_effects, "one, all", [(100, 20), (500, 8)], K=1, errors="all"),
        **cells(choice, grouped_effects, "three", [(100, 20), (500, 8), (30, 40)], size=0.7),
        **cells(choice, grouped_effects, "three, all", [(100, 20), (500, 8)], size=1, errors="all"),
        **by_family(choice, grouped_effects, PATHS, "one, ", K=1, by_group=True),
        **by_family(choice, grouped_effects, PATHS, "three, ", size=1, by_group=True),
    },
    "paths-coverage": {
        **cells(common_coverage, grouped_effects, "close", [(100, 10), (1000, 10)]),
        **cells(coverage, grouped_effects, "slopes too", [(100, 10), (1000, 10)], by_group=True),
        **by_family(coverage, grouped_effects, [(200, 20)], size=0.7, by_group=True),
    },
}

if __name__ == "__main__":
    main(STUDIES, __doc__)
