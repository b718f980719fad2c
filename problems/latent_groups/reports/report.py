"""The summary and the publication table of a C-Lasso fit."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...checks import whole_number
from ...panel.covariance import default_lags
from ...reporting import Summary, number, render, some_of
from ..search.selection import Fit

if TYPE_CHECKING:
    from ..results import ClassoResult

_STARS = ((0.01, "***"), (0.05, "**"), (0.1, "*"))


def not_converged(fit: Fit) -> str:
    return (
        f"C-Lasso did not converge in {fit.sweeps} iterations at K = {fit.K}, c = {fit.c:g}; "
        "raise max_iter"
    )


def fit_warnings(fit: Fit, names: list[Any]) -> Iterator[str]:
    if len(fit.coef) < fit.K:
        yield f"{fit.K - len(fit.coef)} of the {fit.K} groups came out empty and are left out"
    for group in np.flatnonzero(~fit.identified.all(axis=1)):
        terms = [name for name, ok in zip(names, fit.identified[group], strict=True) if not ok]
        yield (
            f"the data of group {group + 1} do not identify its slope on {some_of(terms)}; "
            "that value is arbitrary and has no standard error"
        )


def summary(result: "ClassoResult") -> Summary:
    slopes = result.tidy().assign(p_value=lambda table: table["p_value"].map("{:.3f}".format))
    slopes.columns = pd.Index(
        ["group", "term", "estimate", "std. error", "statistic", "p", "2.5%", "97.5%"]
    )
    sections: list[str | pd.DataFrame] = [
        "\n".join(_description(result)),
        slopes,
        result.diagnostics.reset_index(),
    ]
    selection = result.selection
    if selection["K"].nunique() > 1:
        at_best_c = selection.loc[selection["ic"].round(10).groupby(selection["K"]).idxmin()]
        chosen = np.where(at_best_c["K"] == result._fit.K, "<-", "")
        sections.append(at_best_c[["K", "c", "ic"]].assign(chosen=chosen))
    sections.append("\n".join(_notes(result)))
    return Summary.of(f"Classifier-Lasso, {result._model.title}", sections)


def _description(result: "ClassoResult") -> Iterator[str]:
    model, options = result._model, result._model.options
    lengths = model.segments.lengths
    periods = " to ".join(map(str, sorted({lengths.min(), lengths.max()})))
    effects = "unit and period" if options.time_effects else "unit"
    yield f"Outcome: {model.panel.y_name}, with {effects} effects"
    yield f"Sample: {result.n_obs} rows, {result.n_units} units, {periods} periods"
    state = f"converged in {result.iterations} iterations" if result.converged else "NOT CONVERGED"
    yield f"Groups: K = {result.n_groups}, c = {result.c:g}; {state} on {result.backend}"
    if options.has_instruments:
        yield f"Instruments: {some_of(model.panel.instrument_names)}; {options.weighting or '2sls'}"
    jackknife = ", half-panel jackknife" if options.bias_correction else ""
    z_scores = ", in each unit's z-scores" if options.scale == "unit" else ""
    yield f"Slopes: post-Lasso{jackknife}{z_scores}"
    yield f"Standard errors: {_errors(result)}, given the classification"


def _errors(result: "ClassoResult") -> str:
    panel, options = result._model.panel, result._model.options
    if options.vcov == "cluster":
        return f"clustered by {result._source.cluster or panel.unit_name}"
    lags = default_lags(panel) if options.hac_lags is None else options.hac_lags
    return f"HAC with {lags} lags" if options.vcov == "hac" else options.vcov


def _notes(result: "ClassoResult") -> Iterator[str]:
    fit, model, selection = result._fit, result._model, result.selection
    if not fit.converged:
        yield f"Warning: {not_converged(fit)}."
    elif not selection["converged"].all():
        yield f"{(~selection['converged']).sum()} other fits of the grid did not converge."
    for message in fit_warnings(fit, model.panel.names):
        yield f"Warning: {message}."
    for reason, count in result.dropped_rows.items():
        yield f"Dropped {count} {'row' if count == 1 else 'rows'} with {reason}."
    for reason, labels in result.dropped_units.items():
        yield f"Units left out ({len(labels)}), with {reason}: {some_of(labels)}."
    for cause, units in result.weak_units.groupby(result.weak_units):
        yield f"Weakly classified units ({len(units)}), with {cause}: {some_of(list(units.index))}."
    if model.options.bias_correction and not fit.corrected.all():
        groups = some_of((np.flatnonzero(~fit.corrected) + 1).tolist())
        yield f"No jackknife in group {groups}: half of its periods cannot identify its slopes."
    unexplained = (result.se.isna().to_numpy() & fit.identified).any(axis=1)
    if unexplained.any():
        groups = some_of((np.flatnonzero(unexplained) + 1).tolist())
        yield f"No standard errors in group {groups}: it has one cluster or too few rows."
    if selection["K"].nunique() > 1:
        if selection["K"].max() == fit.K:
            yield "The largest K of the grid was chosen; a larger one may do better."
        if fit.K > 1 and model.penalty_per_group() * model.segments.mean_length < 2 / np.pi:
            yield (
                "With this many units and so few periods, the criterion can split a true group; "
                "compare the fits with fewer groups."
            )
    yield from model.notes


def table(result: "ClassoResult", format: str, digits: int) -> str:
    if format == "csv":
        return render(result.tidy(), format)
    whole_number("digits", digits, 0, 15)
    rows: list[list[Any]] = []
    for term, cells in result.tidy().groupby("term", sort=False):
        stars = [next((s for level, s in _STARS if p < level), "") for p in cells["p_value"]]
        rows.append(
            [term, *(number(b, digits) + s for b, s in zip(cells["estimate"], stars, strict=True))]
        )
        rows.append(["", *(f"({number(se, digits)})" for se in cells["std_error"])])
    for name, values in result.diagnostics.items():
        label = {"units": "Units", "rows": "Observations"}.get(
            str(name), str(name).replace("_", " ")
        )
        rows.append([label, *(number(v, digits) if isinstance(v, float) else v for v in values)])
    headers = ["", *(f"Group {group}" for group in result.coef.index)]
    return render(pd.DataFrame(rows, columns=headers), format)
