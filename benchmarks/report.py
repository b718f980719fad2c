"""A table and a chart from pytest-benchmark's JSON: `python -m benchmarks.report FILE SIDE`.

The times in SIDE, from `benchmarks.side_by_side`, replace those of the same cases in FILE.
"""

import json
import sys
from pathlib import Path

import matplotlib
import pandas as pd

CHARTED = ("C-Lasso", "REL", "lasso (500", "poisson (500", "logistic (500")


def read(path, side_path):
    """A row per case, with its median time."""
    run = json.loads(Path(path).read_text())
    rows = [
        {"group": b["group"], "ms": 1e3 * b["stats"]["median"], **b["extra_info"]}
        for b in run["benchmarks"]
    ]
    side_by_side = json.loads(Path(side_path).read_text())
    for row in rows:
        row["ms"] = side_by_side.get(row["group"], {}).get(row["name"], row["ms"])
    table = pd.DataFrame(rows).reindex(columns=["group", "name", "peer", "ms", "note"])
    best_peer = table["ms"].where(table["peer"]).groupby(table["group"]).transform("min")
    return table.assign(speed_up=best_peer / table["ms"]), run["machine_info"]["cpu"]["brand_raw"]


def overview(table):
    """A row per problem: our backends, the fastest peer, and its time over that of our default."""
    peers = table[table["peer"]].sort_values("ms").drop_duplicates("group").set_index("group")
    ours = table[~table["peer"]].pivot(index="group", columns="name", values="ms").loc[peers.index]
    rows = ours.reindex(columns=["auto", "clarabel", "ecos"])
    rows["auto"] = rows["auto"].fillna(ours["native"]).fillna(ours["highs"])
    rows = rows.assign(**{"fastest peer": peers["name"], "its ms": peers["ms"]})
    rows["its time / ours"] = peers["ms"] / rows["auto"].fillna(rows["clarabel"])
    rows = rows.sort_index(key=lambda names: names.str.lower()).rename_axis("ms")
    return rows.astype(object).where(rows.notna(), None).to_markdown(floatfmt=",.1f")


def markdown(table):
    ordered = table.sort_values(["group", "peer", "ms"]).drop(columns="peer")
    ordered["group"] = ordered["group"].mask(ordered["group"].duplicated())
    ordered.columns = ["problem", "solved by", "ms", "note", "best peer's time / this"]
    return (
        ordered.astype(object)
        .where(ordered.notna(), None)
        .to_markdown(index=False, floatfmt=",.2f")
    )


def chart(table, path):
    matplotlib.use("agg")
    from matplotlib import pyplot

    table = table[table["group"].str.startswith(CHARTED)]
    ours = table[table["name"] == "auto"].set_index("group")
    peers = table[table["peer"]].sort_values("ms").drop_duplicates("group").set_index("group")
    peers, places = peers.loc[ours.index], range(len(ours))
    figure, ax = pyplot.subplots(figsize=(8, 0.9 + 0.32 * len(ours)), layout="constrained")
    ax.hlines(places, ours["ms"], peers["ms"], color="0.8", zorder=0)
    ax.plot(ours["ms"], places, "o", color="C0", label="convmodel")
    ax.plot(peers["ms"], places, "s", color="C1", label="fastest peer")
    for place, (group, row) in enumerate(ours.iterrows()):
        ratio, peer = row["speed_up"], peers.loc[group, "name"].split(",")[0]
        text = f"{ratio:.0f}" if ratio >= 10 else f"{ratio:.1f}"
        right = max(row["ms"], peers.loc[group, "ms"])
        ax.annotate(
            f"{text} x {peer}'s speed", (right, place), (7, -3), textcoords="offset points", size=8
        )
    ax.set_yticks(places, ours.index)
    ax.set(xscale="log", xlabel="milliseconds, one thread", ylim=(len(ours) - 0.4, -0.6))
    ax.set_xlim(right=30 * peers["ms"].max())
    ax.legend(frameon=False, loc="center right")
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    source = Path(sys.argv[1])
    cases, processor = read(source, sys.argv[2])
    text = f"{processor}, one thread\n\n{overview(cases)}\n\n{markdown(cases)}\n"
    source.with_suffix(".md").write_text(text)
    chart(cases, source.with_suffix(".png"))
    print(text)
