"""A bootstrap that repeats the classification.

Each draw resamples every unit's own rows, so the units stay and each has a share of draws in each
group. Intervals are symmetric percentile-t: the estimate plus or minus its standard error times
the quantile of `|draw - estimate| / (the draw's standard error)`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from convmodel import InputError, SolverError
from convmodel.arrays import Floats, Ints

from ..checks import confidence_level, warn, whole_number
from ..panel.segments import Segments
from ..parallel import in_batches
from ..simulate import match_groups
from ..studies import draw_seeds
from .model import PanelModel
from .selection import Fit, fit_cells, slope_covariance

if TYPE_CHECKING:
    from .results import ClassoResult

MAX_REPS = 100_000


@dataclass(frozen=True, eq=False)
class BootstrapResult:
    """`probabilities` has a row per unit and a column per group. `draws` has a row per draw and a
    column per (group, term). `failures` gives the cause for each draw left out, by its seed."""

    probabilities: pd.DataFrame
    draws: pd.DataFrame
    failures: "pd.Series[str]"
    _coef: pd.DataFrame
    _distances: pd.DataFrame

    @property
    def se(self) -> pd.DataFrame:
        """The standard deviation of the draws."""
        spread = self.draws.std().to_numpy().reshape(self._coef.shape)
        return pd.DataFrame(spread, self._coef.index, self._coef.columns)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        margin = self._distances.quantile(confidence_level(level), interpolation="higher")
        estimate = self._coef.to_numpy().ravel()
        return pd.DataFrame({"conf_low": estimate - margin, "conf_high": estimate + margin})

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        table = self.conf_int(level)
        table.insert(0, "estimate", self._coef.to_numpy().ravel())
        table.insert(1, "std_error", self.draws.std())
        return table.reset_index()

    def __repr__(self) -> str:
        return f"<BootstrapResult: {len(self.draws)} draws, {len(self.failures)} left out>"


@dataclass(frozen=True, eq=False)
class _Draw:
    """In the original fit's numbering, and the user's units. `groups` is -1 for a unit left out."""

    coef: Floats
    se: Floats
    groups: Ints


def bootstrap(
    result: "ClassoResult", reps: int, seed: int, block: int, n_jobs: int, progress: bool | None
) -> BootstrapResult:
    model = result._model
    seeds = draw_seeds(seed, whole_number("reps", reps, 2, MAX_REPS))
    if whole_number("block", block, 1, int(model.segments.lengths.max()) - 1) > 1:
        model.panel.periods.require_steps("a bootstrap in blocks")
    outcomes = in_batches(
        partial(_draws, model, result._fit, block), seeds, n_jobs, progress, "draws"
    )
    errors = {
        s: outcome for s, outcome in zip(seeds, outcomes, strict=True) if isinstance(outcome, str)
    }
    draws = [outcome for outcome in outcomes if isinstance(outcome, _Draw)]
    if errors:
        message = (
            f"{len(errors)} of {reps} draws were left out; the first: {next(iter(errors.values()))}"
        )
        if len(draws) < 2:
            raise SolverError(message)
        warn(message)

    counts = np.zeros((result.n_units, result.n_groups + 1))
    for draw in draws:
        counts[np.arange(result.n_units), draw.groups] += 1
    counts = counts[:, :-1]
    coef, se = (
        np.array([getattr(draw, name).ravel() for draw in draws]) for name in ("coef", "se")
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = counts / counts.sum(axis=1, keepdims=True)
        distances = (
            np.abs(coef - result.coef.to_numpy().ravel()) / se * result.se.to_numpy().ravel()
        )
    return BootstrapResult(
        pd.DataFrame(shares, result.groups.index, result.coef.index),
        pd.DataFrame(coef, columns=result._terms),
        pd.Series(errors, dtype=object, name="error").rename_axis("seed"),
        result.coef,
        pd.DataFrame(distances, columns=result._terms),
    )


def _draws(model: PanelModel, fit: Fit, block: int, seeds: Sequence[int]) -> Iterator[_Draw | str]:
    # Units are numbered, so that those which a draw leaves out can be told.
    panel = replace(model.panel, units=np.arange(model.n_units))
    for seed in seeds:
        sample = panel.take(_resampled_rows(panel.segments, block, np.random.default_rng(seed)))
        try:
            drawn = type(model)(model.informative(sample), model.options)
            refit = next(fit_cells(drawn, [(len(fit.coef), fit.c)]))
        except (InputError, SolverError) as error:
            yield str(error)
            continue
        units = drawn.panel.units
        pairs = match_groups(refit.groups, fit.groups[units])
        if len(pairs) < len(fit.coef) or not refit.converged:
            yield "a group came out empty" if refit.converged else "it did not converge"
            continue
        original = np.array([pairs[k] for k in range(len(pairs))], np.int8)
        order, groups = np.argsort(original), np.full(model.n_units, -1, np.int8)
        groups[units] = original[refit.groups]
        se = np.sqrt(np.diag(slope_covariance(drawn, refit)[0])).reshape(refit.coef.shape)
        yield _Draw((refit.coef * drawn.coef_units)[order], se[order], groups)


def _resampled_rows(segments: Segments, block: int, rng: np.random.Generator) -> Ints:
    """Circular blocks within each unit, sorted so that the jackknife's halves keep their sense."""
    within_block, lengths = segments.positions() % block, segments.lengths.repeat(segments.lengths)
    firsts = rng.integers(lengths)[np.arange(segments.n_rows) - within_block]
    return np.sort(segments.starts.repeat(segments.lengths) + (firsts + within_block) % lengths)
