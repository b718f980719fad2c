"""The rivals of groups: slopes that vary continuously, in a bell or along a line."""

from dataclasses import replace

import numpy as np

from convmodel.arrays import Floats

from ...linear_algebra import pseudo_inverse
from ..models.evidence import Evidence, standardised
from ..search.mixture import EM, Mixture, Mixtures, t_constants, tail_choices

_MOST_STEPS = 25
_POINTS = 5  # stand for each smeared group


def spread_fits_as_well(mixtures: Mixtures, K: int) -> bool:
    """Whether a spread's BIC is no worse than that of K groups, on the same units."""
    em, mixture = mixtures.sample, mixtures.on_sample(K)
    p = mixture.centres.shape[1]
    spared = K * (p + 1) - 1 - (p + p * (p + 1) // 2)
    # Even if it has more parameters, a spread need only fit as well.
    target = mixture.loglik - max(spared, 0) * np.log(em.n) / 2
    tails = tail_choices(em.evidence)[::-1]
    if any(_bell_reaches(em.evidence, mixture, freedom, target) for freedom in tails):
        return True
    # The smeared groups are not fitted afresh, so they are allowed a little less.
    return bool(_smeared_loglik(em, mixture, tails) >= mixture.loglik - np.log(em.n) / 2)


def _smeared_loglik(em: EM, mixture: Mixture, tails: list[float]) -> float:
    """With each group's share spread evenly up to the midpoints to its neighbours on the centres'
    main axis. That follows a flat or a skewed spread, which no bell does."""
    mean = mixture.shares @ mixture.centres
    gaps = mixture.centres - mean
    white = gaps * np.sqrt(em.evidence.gram.diagonal(0, 1, 2)[:, :-1].mean(axis=0))
    order = np.argsort(np.linalg.svd(white)[0][:, 0])
    gaps, shares = gaps[order], mixture.shares[order].repeat(_POINTS) / _POINTS
    line = np.vstack([2 * gaps[0] - gaps[1], gaps, 2 * gaps[-1] - gaps[-2]])
    places = (np.arange(shares.size) + 0.5) / _POINTS + 0.5
    points = np.column_stack([np.interp(places, np.arange(len(line)), each) for each in line.T])
    points -= shares @ points
    rivals = [
        replace(mixture, centres=mean + shrink * points, shares=shares, freedom=freedom, scale=1.0)
        for shrink in (0.88, 0.94, 1.0)
        for freedom in tails
    ]
    return max(rival.loglik for rival in em.run(rivals, steps=0))


def _bell_reaches(evidence: Evidence, mixture: Mixture, freedom: float, target: float) -> bool:
    """EM for `z_i ~ t(R_i a, scale I + R_i S R_i')`, from the mixture's mean and covariance."""
    R, z, rank = evidence.factors[..., :-1], evidence.factors[..., -1:], evidence.rank
    n, p, _ = R.shape
    mean = mixture.shares @ mixture.centres
    gaps = mixture.centres - mean
    S = (
        gaps.T * mixture.shares @ gaps
        + pseudo_inverse(evidence.gram.mean(axis=0)[:-1, :-1])[0] / 20
    )
    constant, before = t_constants(np.array([freedom]), rank)[0], -np.inf
    for step in range(_MOST_STEPS):
        covariances = R @ S @ R.mT + np.eye(p) * np.where(R.any(axis=2), mixture.scale, 1)[:, None]
        white = standardised(covariances, np.concatenate([R, z - R @ mean[:, None]], axis=2))[0]
        A, errors = white[..., :-1], white[..., -1]
        ratios = 1 + np.vecdot(errors, errors) / freedom
        logs = np.linalg.slogdet(covariances)[1] + (freedom + rank) * np.log(ratios)
        loglik = constant - logs.sum() / 2
        if loglik >= target or loglik + (loglik - before) * (_MOST_STEPS - step) < target:
            break
        before, weights = loglik, (freedom + rank) / (freedom * ratios)
        scores, information = np.einsum("ijk,ij->ik", A, errors), _total(A, np.ones(n))
        mean = mean + pseudo_inverse(_total(A, weights))[0] @ (weights @ scores)
        S = S + S @ (scores.T * weights @ scores - information) @ S / n
    return bool(loglik >= target)


def _total(A: Floats, weights: Floats) -> Floats:
    """`sum_i w_i A_i' A_i`."""
    rows = A.reshape(-1, A.shape[-1])
    total: Floats = rows.T * weights.repeat(A.shape[1]) @ rows
    return total
