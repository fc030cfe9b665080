"""The manual's plots."""

from collections.abc import Mapping
from pathlib import Path


def plot_ratios(
    file: Path, series: Mapping[str, Mapping[str, float]], aims: Mapping[str, float], title: str
) -> None:
    from matplotlib import pyplot

    pyplot.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "lsrd"})
    figure, axes = pyplot.subplots(figsize=(7, 3), layout="constrained")
    rows, height = range(len(aims)), 0.8 / len(series)
    for number, (name, ratios) in enumerate(series.items()):
        places = [row - 0.4 + (number + 0.5) * height for row in rows]
        bars = axes.barh(places, [ratios[measure] for measure in aims], height, label=name)
        axes.bar_label(bars, fmt="%.2f", padding=2)
    edges = [row - 0.45 for row in rows], [row + 0.45 for row in rows]
    axes.vlines(list(aims.values()), *edges, colors="black", label="aim at 100,000")
    axes.set_yticks(rows, list(aims))
    axes.set_xlabel(title)
    axes.margins(x=0.15)
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(file, metadata={"Date": None, "Creator": None})
