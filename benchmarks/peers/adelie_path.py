"""Times adelie's path, in an environment of its own: `python adelie_path.py CASE.npz`.

It prints the seconds at the loosest tolerances that make its slopes accurate enough.
"""

import sys
import timeit

import adelie
import numpy as np

case = np.load(sys.argv[1])
X, y, lams, exact, model = (
    np.asfortranarray(case["X"]),
    case["y"],
    case["lams"],
    case["exact"],
    case["model"],
)
family = {"lasso": "gaussian", "poisson": "poisson", "logistic": "binomial"}[str(model)]


def fit(tol, irls_tol):
    state = adelie.grpnet(
        X,
        getattr(adelie.glm, family)(y),
        lmda_path=lams / 2 if family == "gaussian" else lams,
        tol=tol,
        irls_tol=irls_tol,
        early_exit=False,
        progress_bar=False,
        n_threads=1,
    )
    return state.betas.toarray()


def is_accurate(tol, irls_tol):
    coef = fit(tol, irls_tol)
    return coef.shape == exact.shape and np.abs(coef - exact).max() <= case["accuracy"]


tolerances = 10.0 ** -np.arange(5, 19)
tol = next(tol for tol in tolerances if is_accurate(tol, tol))
irls_tol = next(irls_tol for irls_tol in tolerances if is_accurate(tol, irls_tol))
print(np.median(timeit.repeat(lambda: fit(tol, irls_tol), number=1, repeat=3)))
