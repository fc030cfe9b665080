"""The manual's plots."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

_NO_METADATA = {"Date": None, "Creator": None}


def _subplots(columns: int, size: tuple[float, float]) -> Any:
    from matplotlib import pyplot

    pyplot.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "lsrd"})
    return pyplot.subplots(1, columns, figsize=size, layout="constrained")


def plot_curves(
    file: Path, panels: Mapping[str, Mapping[str, Mapping[int, float]]], across: str
) -> None:
    figure, row = _subplots(len(panels), (9, 3.5))
    for axes, (title, curves) in zip(row, panels.items(), strict=True):
        for name, curve in curves.items():
            axes.plot(list(curve), list(curve.values()), marker="o", label=name)
        axes.set(xlabel=across, ylabel=title)
        axes.legend()
    figure.savefig(file, metadata=_NO_METADATA)


def plot_ratios(
    file: Path, series: Mapping[str, Mapping[str, float]], aims: Mapping[str, float], title: str
) -> None:
    figure, axes = _subplots(1, (7, 3))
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
    figure.savefig(file, metadata=_NO_METADATA)
