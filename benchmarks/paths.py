"""Paths of 100 lams against their peers: `python -m benchmarks.paths [PYTHON_WITH_ADELIE]`.

Equal accuracy means slopes within 1e-5 of the optimum at every lam. Each contender gets the loosest
tolerance, in steps of ten, at which it is that close. Ours is also timed with its default.
"""

import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import skglm
from sklearn import linear_model
from threadpoolctl import threadpool_limits

from benchmarks.designs import regression
from convmodel.problems import lasso_path

ACCURACY = 1e-5
_LONG = 3.0  # seconds; a warm run this long is timed once
SHAPES = {"wide": (500, 2000), "tall": (10_000, 200)}


def ours(model, X, y, lams, tol):
    return lasso_path(X, y, lams, model=model, tol=tol).coef.to_numpy()


def sklearn_path(model, X, y, lams, tol):
    """On tall data it works from the Gram matrix."""
    centred = np.subtract(X, X.mean(axis=0), order="F")
    settings = {"alphas": lams / 2, "tol": tol, "max_iter": 10**5}
    return linear_model.lasso_path(centred, y - y.mean(), **settings)[1].T


def skglm_path(model, X, y, lams, tol):
    X = np.asfortranarray(X)
    if model == "lasso":
        return skglm.Lasso(tol=tol).path(X, y, lams / 2)[1][:-1].T
    loss = skglm.datafits.Poisson() if model == "poisson" else skglm.datafits.Logistic()
    y, solver = y if model == "poisson" else 2 * y - 1, skglm.solvers.ProxNewton(tol=tol)
    w, rows = np.zeros(X.shape[1] + 1), []
    for lam in lams:
        w = solver.solve(X, y, loss, skglm.penalties.L1(lam), w.copy(), X @ w[:-1] + w[-1])[0]
        rows.append(w[:-1])
    return np.array(rows)


def seconds(fit):
    return float(np.median(timeit.repeat(fit, number=1, repeat=3)))


def at_equal_accuracy(fit, exact):
    for tol in 10.0 ** -np.arange(2, 13):
        began = time.perf_counter()
        if np.abs(fit(tol) - exact).max() <= ACCURACY:
            taken = time.perf_counter() - began
            return taken if taken > _LONG and tol < 1e-2 else seconds(partial(fit, tol))
    raise AssertionError("it does not agree at any tolerance")


def adelie_seconds(python, **case):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "case.npz"), accuracy=ACCURACY, **case)
        script = Path(__file__).parent / "peers" / "adelie_path.py"
        done = subprocess.run([python, script, path], capture_output=True, text=True, check=True)
    return float(done.stdout.split()[0])


def compare(model, shape, adelie_python=None):
    X, y, _ = regression(model, *shape)
    path = lasso_path(X, y, model=model)
    lams, exact = path.lams, path.coef.to_numpy()
    fits = {"convmodel": ours, "skglm": skglm_path}
    fits |= {"scikit-learn": sklearn_path} if model == "lasso" else {}
    times = {"default tol": seconds(partial(ours, model, X, y, lams, None))}
    times |= {k: at_equal_accuracy(partial(f, model, X, y, lams), exact) for k, f in fits.items()}
    if adelie_python:
        times["adelie"] = adelie_seconds(
            adelie_python, X=X, y=y, lams=lams, exact=exact, model=model
        )
    row = 1e3 * pd.Series(times)
    row["best peer / ours"] = row.drop(["default tol", "convmodel"]).min() / row["convmodel"]
    return row


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = {
            f"{model}, {name}": compare(model, shape, *sys.argv[1:2])
            for model in ("lasso", "logistic", "poisson")
            for name, shape in SHAPES.items()
        }
    order = ["convmodel", "default tol", "scikit-learn", "skglm", "adelie", "best peer / ours"]
    table = pd.DataFrame(rows).T.reindex(columns=order)
    formats = ["", *[",.0f"] * 5, ".2f"]
    print(table.astype(object).where(table.notna(), None).to_markdown(floatfmt=formats))
