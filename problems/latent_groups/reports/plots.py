"""Plots of a C-Lasso fit."""

from typing import TYPE_CHECKING, Any

import numpy as np

from convmodel import InputError

from ...plotting import axes, literal, require_matplotlib

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..results import ClassoResult


def selection(result: "ClassoResult", given: "Axes | None") -> "Axes":
    ax, table = axes(given), result.selection
    least, chosen = table.groupby("K")["ic"].min(), table[table["chosen"]]
    ax.plot(table["K"], table["ic"], ".", color="0.7", label="each c")
    ax.plot(least.index, least, "o-", color="0.2", label="best c")
    ax.plot(chosen["K"], chosen["ic"], "o", ms=13, mfc="none", mec="C3", mew=2, label="chosen")
    ax.set(xticks=least.index, xlabel="groups, K", ylabel="information criterion")
    ax.legend(frameon=False)
    return ax


def coef(result: "ClassoResult", given: "Axes | None", level: float) -> "Axes":
    ax, table, places = axes(given), result.tidy(level), np.arange(result.coef.shape[1])
    for k, (group, rows) in enumerate(table.groupby("group")):
        shift = 0.5 * (k - (result.n_groups - 1) / 2) / result.n_groups
        margin = rows["conf_high"] - rows["estimate"]
        label = f"group {group} ({result.diagnostics['units'].iloc[k]} units)"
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
    ax.set_yticks(places, [literal(name) for name in result.coef.columns])
    ax.set(xlabel=f"slope, with {100 * level:g}% interval", ylim=(places.size - 0.5, -0.5))
    ax.legend(frameon=False)
    return ax


def units(result: "ClassoResult", x: Any, y: Any, given: "Axes | None") -> "Axes":
    names = list(result.coef.columns)
    x = next((name for name in names if name != y), y) if x is None else x
    y = next((name for name in names if name != x), None) if y is None else y
    if x not in names or y not in (None, *names):
        raise InputError(f"x and y must be among the regressors {names}")
    ax, own = axes(given), result.unit_coef
    is_weak = own.index.isin(result.weak_units.index)
    for k, (group, centre) in enumerate(result.coef.iterrows()):
        members = (result.groups == group).to_numpy()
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
        ax.set_yticks(result.coef.index)
    ax.legend(frameon=False)
    return ax


def overview(result: "ClassoResult") -> "Figure":
    require_matplotlib()
    from matplotlib import pyplot

    figure, (left, middle, right) = pyplot.subplots(1, 3, figsize=(13, 4), layout="constrained")
    selection(result, left)
    coef(result, middle, 0.95)
    units(result, None, None, right)
    return figure
