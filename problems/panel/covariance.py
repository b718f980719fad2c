"""Covariance of group slopes: iid, robust, clustered and HAC."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from convmodel.arrays import Floats, Ints, every, index_type

from .data import Panel
from .segments import Segments

KINDS = ("cluster", "iid", "robust", "hac")


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The estimation error of the K p slopes, as `bread' regressors' residuals`.

    `regressors` has N rows and is dense or sparse. `variance` is each row's error variance if the
    model fixes it. `absorbed` counts each group's parameters other than unit effects; with it come
    the small-sample factors and t distributions of least squares, and without it the normal.
    """

    regressors: Any
    bread: Any
    residuals: Floats
    variance: Floats | None = None
    absorbed: Floats | None = None


def in_own_group(values: Floats, segments: Segments, groups: Ints) -> Any:
    """A sparse (N, K p) matrix with each row's p `values` (p, N) in its own group's columns."""
    p, n_rows = values.shape
    columns = (p * groups[:, None].astype(np.int32) + np.arange(p, dtype=np.int32)).repeat(
        segments.lengths, axis=0
    )
    parts = (
        np.stack(list(values), axis=1).ravel(),
        columns.ravel(),
        np.arange(0, values.size + 1, p, dtype=index_type(values.size)),
    )
    return sparse.csr_array(parts, shape=(n_rows, (int(groups.max()) + 1) * p))


def default_lags(panel: Panel) -> int:
    """Newey and West's rule of thumb."""
    return int(4 * (panel.segments.mean_length / 100) ** (2 / 9))


def covariance(
    panel: Panel, groups: Ints, parts: Linearisation, kind: str, lags: int | None
) -> tuple[Floats, Floats]:
    """The (K p, K p) covariance, and each group's degrees of freedom.

    Least squares takes the factors that Stata's reghdfe gives on each group's own sample. A group
    with one cluster, or no degree of freedom, gets NaN.
    """
    segments, K = panel.segments, int(groups.max()) + 1
    n_rows, n_units = np.bincount(groups, segments.lengths), np.bincount(groups)
    small_sample = parts.absorbed is not None
    free = n_rows - n_units - parts.absorbed if parts.absorbed is not None else n_rows
    freedom = np.where(free > 0, free, np.nan)
    factor = n_rows / freedom
    if kind == "cluster":
        count, nested = n_units, True
        if panel.cluster is not None:
            pairs = np.unique(panel.cluster.astype(np.int64) * K + groups.repeat(segments.lengths))
            count = np.bincount(pairs % K, minlength=K)
            nested = every(panel.cluster == panel.cluster[segments.starts].repeat(segments.lengths))
        factor = count / np.where(count > 1, count - 1, np.nan)
        if small_sample:
            # Unit effects that lie within clusters cost no degree of freedom, but for a constant.
            factor *= (n_rows - 1) / (freedom + (n_units - 1 if nested else 0))
        freedom = count - 1.0

    uncorrected = score_covariance(panel, groups, parts, kind, lags)
    root = np.sqrt(factor).repeat(len(uncorrected) // K)
    return uncorrected * np.outer(root, root), freedom if small_sample else np.full(K, np.inf)


def score_covariance(
    panel: Panel, groups: Ints, parts: Linearisation, kind: str, lags: int | None
) -> Floats:
    """The covariance, with no small-sample factor."""
    errors = parts.residuals
    if kind == "iid":
        row_groups = groups.repeat(panel.segments.lengths)
        pooled = np.bincount(row_groups, errors**2) / np.bincount(row_groups)
        errors = np.sqrt(pooled[row_groups] if parts.variance is None else parts.variance)
    scores = _summing(panel, errors, by_cluster=kind == "cluster") @ parts.regressors
    middle = _dense(scores.T @ scores)
    if kind == "hac":
        middle += _autocovariances(panel, scores, default_lags(panel) if lags is None else lags)
    return _dense(parts.bread.T @ middle @ parts.bread)


def _summing(panel: Panel, errors: Floats, *, by_cluster: bool) -> Any:
    """The matrix that weights each row by its error, and adds up the rows of a cluster."""
    if not by_cluster:
        return sparse.diags_array(errors)
    rows = np.arange(errors.size + 1, dtype=np.int32)
    if panel.cluster is not None:
        return sparse.csc_array((errors, panel.cluster, rows)).tocsr()
    return sparse.csr_array(
        (errors, rows[:-1], rows[np.append(panel.segments.starts, errors.size)])
    )


def _autocovariances(panel: Panel, scores: Any, lags: int) -> Floats:
    """The Bartlett-weighted products of scores up to `lags` periods apart within a unit."""
    total = np.zeros((scores.shape[1],) * 2)
    span = int(np.ptp(panel.periods.require_steps("vcov='hac'")))
    for lag in range(1, min(lags, span) + 1):
        earlier = panel.rows_before(lag, "vcov='hac'")
        later = np.flatnonzero(earlier >= 0)
        total += (1 - lag / (lags + 1)) * _dense(scores[later].T @ scores[earlier[later]])
    return total + total.T


def _dense(matrix: Any) -> Floats:
    array: Floats = matrix.toarray() if sparse.issparse(matrix) else matrix
    return array
