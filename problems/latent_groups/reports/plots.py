"""Plots of a C-Lasso fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from convmodel import InputError

from ...plotting import axes, literal, require_matplotlib
from .record import FitRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def selection(table: pd.DataFrame, given: "Axes | None") -> "Axes":
    """`table` has the columns K, chosen, and either score or, with a row for each c, ic."""
    ax, name = axes(given), "score" if "score" in table else "ic"
    least, chosen = table.groupby("K")[name].min(), table[table["chosen"]]
    each, best = ("each c", "best c") if name == "ic" else (None, None)
    ax.plot(table["K"], table[name], ".", color="0.7", label=each)
    ax.plot(least.index, least, "o-", color="0.2", label=best)
    ax.plot(chosen["K"], chosen[name], "o", ms=13, mfc="none", mec="C3", mew=2, label="chosen")
    label = "information criterion" if name == "ic" else "score of the mixture"
    ax.set(xticks=least.index, xlabel="groups, K", ylabel=label)
    ax.legend(frameon=False)
    return ax


def coef(record: FitRecord, given: "Axes | None", level: float) -> "Axes":
    (K, p), table = record.slopes.coef.shape, record.slopes.tidy(level)
    ax, places = axes(given), np.arange(p)
    for k, (group, rows) in enumerate(table.groupby("group")):
        shift = 0.5 * (k - (K - 1) / 2) / K
        margin = rows["conf_high"] - rows["estimate"]
        label = f"group {group} ({record.diagnostics['units'].iloc[k]} units)"
        ax.errorbar(
            rows["estimate"],
            places + shift,
            xerr=margin,
            fmt="o",
            color=f"C{k}",
            capsize=3,
            label=label,
        )
    ax.axvline(0, color="0.8", lw=1, zorder=0)
    ax.set_yticks(places, [literal(name) for name in record.slopes.coef.columns])
    ax.set(xlabel=f"slope, with {100 * level:g}% interval", ylim=(places.size - 0.5, -0.5))
    ax.legend(frameon=False)
    return ax


def units(record: FitRecord, x: Any, y: Any, given: "Axes | None") -> "Axes":
    names = list(record.slopes.coef.columns)
    x = next((name for name in names if name != y), y) if x is None else x
    y = next((name for name in names if name != x), None) if y is None else y
    if x not in names or y not in (None, *names):
        raise InputError(f"x and y must be among the regressors {names}")
    ax, own = axes(given), record.unit_coef
    is_weak = own.index.isin(record.weak_units.index) & ~own.index.isin(record.controls)
    for k, (group, centre) in enumerate(record.slopes.coef.iterrows()):
        members = (record.groups == group).to_numpy() & ~own.index.isin(record.controls)
        for rows, face, label in (
            (members & ~is_weak, f"C{k}", f"group {group}"),
            (members & is_weak, "none", None),
        ):
            heights = np.full(rows.sum(), k + 1) if y is None else own[y][rows]
            ax.scatter(
                own[x][rows],
                heights,
                20,
                facecolors=face,
                edgecolors=f"C{k}",
                alpha=0.7,
                label=label,
            )
        ax.plot(
            centre[x], k + 1 if y is None else centre[y], "X", ms=13, color=f"C{k}", mec="black"
        )
    if is_weak.any():
        ax.scatter([], [], 20, facecolors="none", edgecolors="0.3", label="weakly classified")
    ax.set(
        xlabel=f"slope on {literal(x)}", ylabel="group" if y is None else f"slope on {literal(y)}"
    )
    if y is None:
        ax.set_yticks(record.slopes.coef.index)
    ax.legend(frameon=False)
    return ax


def overview(record: FitRecord, criterion: pd.DataFrame) -> "Figure":
    require_matplotlib()
    from matplotlib import pyplot

    figure, (left, middle, right) = pyplot.subplots(1, 3, figsize=(13, 4), layout="constrained")
    selection(criterion, left)
    coef(record, middle, 0.95)
    units(record, None, None, right)
    return figure
