"""Bonhomme and Manresa's estimator in `groupedpaneldatamodels`.

It runs with its default 100 starts, and always with slopes by group: with a common slope,
version 0.1.2 raises an IndexError.
"""

import numpy as np
from groupedpaneldatamodels import GroupedFixedEffects


def fit(case, K, seed):
    """Each unit's group, and the paths (K, T), for a balanced `Case` with the regressor x1."""
    n = case.groups.size
    y, x = (case.data[name].to_numpy(float).reshape(n, -1, 1) for name in ("y", "x1"))
    np.random.seed(seed)  # noqa: NPY002, as it draws its starts from the global generator
    model = GroupedFixedEffects(y, x, K, heterogeneous_beta=True, entity_effects=True)
    params, groups = model.fit().params, np.zeros(n, int)
    for group, units in params["g"].items():
        groups[units] = group
    return groups, np.asarray(params["alpha"]).reshape(K, -1)
