"""The summary of a C-Lasso fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...reporting import Summary, some_of
from .cautions import not_converged
from .corrected import NOT_SOLVED
from .record import FitRecord


def summary(record: FitRecord) -> Summary:
    slopes = record.slopes.printed().assign(units=record.identifying_units.to_numpy().ravel())
    sections: list[str | pd.DataFrame] = ["\n".join(_description(record)), slopes]
    if record.spoilt:
        heading = f"Corrected for {' and '.join(record.corrected.allows_for)}:"
        sections += [heading, record.corrected.printed()]
    sections.append(record.diagnostics.reset_index())
    if len(criterion := record.criterion) > 1:
        sections.append(criterion.assign(chosen=np.where(criterion["K"] == record.fit.K, "<-", "")))
    sections.append("\n".join([*_warnings(record), *_sample_notes(record), *_fit_notes(record)]))
    return Summary.of(f"Classifier-Lasso, {record.sample.title}", sections)


def _description(record: FitRecord) -> Iterator[str]:
    sample, options, fit, test = record.sample, record.options, record.fit, record.test
    periods = " to ".join(map(str, sorted(set(sample.lengths))))
    effects = "unit and period" if options.time_effects else "unit"
    yield f"Outcome: {sample.outcome}, with {effects} effects"
    yield f"Sample: {sample.n_obs} rows, {len(record.groups)} units, {periods} periods"
    state = f"converged in {fit.sweeps} iterations" if fit.converged else "NOT CONVERGED"
    yield f"Groups: K = {len(fit.coef)}, c = {fit.c:g}; {state} on {fit.backend}"
    if len(options.counts) > 1:
        yield f"Criterion: {'robust' if options.robust else 'published'}"
    if np.isnan(test.statistic):
        yield "Test of one group: not possible on this panel"
    else:
        verdict = "rejected" if test.rejects else "not rejected"
        yield f"Test of one group: {test.statistic:.2f}, p = {test.p_value:.3f}; {verdict} at 5%"
    if sample.instruments:
        yield f"Instruments: {some_of(sample.instruments)}; {options.weighting or '2sls'}"
    jackknife = ", half-panel jackknife" if options.bias_correction else ""
    z_scores = ", in each unit's z-scores" if options.scale == "unit" else ""
    yield f"Slopes: post-Lasso{jackknife}{z_scores}, with the units that identify each"
    yield f"Standard errors: {sample.errors}, given the classification"


def _warnings(record: FitRecord) -> Iterator[str]:
    if not record.fit.converged:
        yield f"Warning: {not_converged(record.fit)}."
    elif record.unconverged_cells:
        yield f"{record.unconverged_cells} other fits of the grid did not converge."
    unsolved = record.spoilt and not record.corrected.converged
    for message in filter(None, [*record.warnings, record.spoilt, unsolved and NOT_SOLVED]):
        yield f"Warning: {message}."
    yield from record.doubts


def controls_note(record: FitRecord) -> str:
    """For a fit that has controls."""
    role = "help to estimate the period effects" if record.options.time_effects else "add nothing"
    return (
        f"Controls ({len(record.controls)} units) see no regressor change and have no evidence of "
        f"their own. They {role}, and the group that they are listed in says nothing of them."
    )


def _sample_notes(record: FitRecord) -> Iterator[str]:
    for reason, count in record.sample.dropped_rows.items():
        yield f"Dropped {count} {'row' if count == 1 else 'rows'} with {reason}."
    for reason, labels in record.sample.dropped_units.items():
        yield f"Units left out ({len(labels)}), with {reason}: {some_of(labels)}."
    if len(record.controls):
        yield f"{controls_note(record)} They are: {some_of(list(record.controls))}."
    weak = record.weak_units[~record.weak_units.index.isin(record.controls)]
    for cause, units in weak.groupby(weak):
        yield f"Weakly classified units ({len(units)}), with {cause}: {some_of(list(units.index))}."
    yield from record.sample.notes


def missing_errors(record: FitRecord) -> Iterator[str]:
    """Why slopes that are identified have no standard error."""
    missing = record.slopes.se.isna().to_numpy() & record.fit.identified
    alone, names = record.identifying_units.to_numpy() == 1, record.slopes.coef.columns
    for group in np.flatnonzero((missing & alone).any(axis=1)):
        terms = some_of(list(names[missing[group] & alone[group]]))
        yield f"No standard error on {terms} in group {group + 1}: it rests on one unit."
    if (unexplained := (missing & ~alone).any(axis=1)).any():
        groups = some_of((np.flatnonzero(unexplained) + 1).tolist())
        yield f"No standard errors in group {groups}: it has one cluster or too few rows."


def _fit_notes(record: FitRecord) -> Iterator[str]:
    fit, criterion = record.fit, record.criterion
    if record.options.bias_correction and not fit.jackknifed.all():
        groups = some_of((np.flatnonzero(~fit.jackknifed) + 1).tolist())
        yield f"No jackknife in group {groups}: half of its periods cannot identify its slopes."
    yield from missing_errors(record)
    if len(criterion) > 1:
        if criterion["K"].max() == fit.K:
            yield "The largest K of the grid was chosen; a larger one may do better."
        if fit.K > 1 and not record.options.robust:
            yield "The published criterion can split a true group; compare criterion='robust'."
