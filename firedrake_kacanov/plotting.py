"""Pictures of solves. matplotlib is imported only when one is drawn."""

from collections.abc import Iterable, Mapping
from itertools import groupby, pairwise
from os import PathLike
from typing import Any

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.arguments import require
from firedrake_kacanov.branches.branch import Branch
from firedrake_kacanov.history import History, history
from firedrake_kacanov.meshes.result import AdaptiveResult

_MARKERS = {"fold": "o", "branch point": "s", "hopf": "D"}


def plot_history(solves: Any, filename: str | PathLike | None = None) -> Any:
    """Plot and compare solves, and return the matplotlib Figure.

    ``solves`` is a solver or a :class:`History`, a list of them, or a dictionary of them by label.
    """
    plt = _pyplot("plot_history")
    for _, item in _labelled(solves):
        require(getattr(item, "snes", item), History | PETSc.SNES, "plot_history", "solvers or their histories")
    histories = {label: item if isinstance(item, History) else history(item) for label, item in _labelled(solves)}

    figure, axes = plt.subplots(2, 3, figsize=(11, 6), sharex=True, layout="constrained")
    residual, delta, decay, blend, trials, linear = axes.flat
    for label, steps in histories.items():
        number, style = np.arange(len(steps) + 1), {"marker": ".", "label": label}
        residual.semilogy(number, [steps.initial_residual, *steps.residual], **style)
        delta.plot(number[1:], steps.delta, **style)
        decay.semilogy(number[1:], np.where(steps.decay > 0, steps.decay, np.nan), **style)
        blend.plot(number[1:], steps.blend, **style)
        trials.plot(number[1:], steps.trials, **style)
        linear.plot(number[1:], steps.linear_iterations, **style)

    deltas = np.concatenate([[1.0], *(steps.delta for steps in histories.values())])
    delta.set_yscale("log" if deltas.max() > 30 * deltas.min() else "linear")
    blend.set_ylim(-0.05, 1.05)
    titles = ("Residual norm", "Step size δ", "Energy decay", "Blend of F′", "Residuals evaluated", "Linear iterations")
    for panel, title in zip(axes.flat, titles, strict=True):
        panel.set_title(title)
        panel.grid(alpha=0.3)
    for panel in axes[1]:
        panel.set_xlabel("Step")
    for counted in (trials.xaxis, trials.yaxis, linear.yaxis):
        counted.set_major_locator(plt.MaxNLocator(integer=True, min_n_ticks=1))
    if any(label is not None for label in histories):
        residual.legend()
    if filename is not None:
        figure.savefig(filename, dpi=110)
    return figure


def plot_estimates(results: Any, filename: str | PathLike | None = None, axes: Any = None) -> Any:
    """Plot the estimate against the number of unknowns, and return the matplotlib Figure.

    ``results`` is an :class:`AdaptiveResult`, a list of them, or a dictionary of them by label. The legend gives
    each one's rate over its finer half of the levels. ``axes`` are those to draw in, if not a new figure's.
    """
    for _, result in _labelled(results):
        require(result, AdaptiveResult, "plot_estimates", "the results of solve_adaptively")
    axes = axes or _pyplot("plot_estimates").subplots(figsize=(5, 4), layout="constrained")[1]
    for label, result in _labelled(results):
        parts = [label] if label else []
        if len(result.unknowns) > 2 and (result.estimate > 0).all():
            finer = slice(len(result.unknowns) // 2, None)
            rate = np.polyfit(np.log(result.unknowns[finer]), np.log(result.estimate[finer]), 1)[0]
            parts.append(f"$N^{{{rate:.2f}}}$")
        axes.loglog(result.unknowns, result.estimate, marker="o", label=": ".join(map(str, parts)) or "estimate")
    axes.set(xlabel="Unknowns N", ylabel="Error estimate")
    axes.grid(alpha=0.3)
    axes.legend()
    if filename is not None:
        axes.figure.savefig(filename, dpi=110)
    return axes.figure


def plot_branches(branches: Any, filename: str | PathLike | None = None, axes: Any = None) -> Any:
    """Plot the functional against the parameter, and return the matplotlib Figure.

    ``branches`` is a :class:`Branch`, a list of them, or a dictionary of them by label. Unstable stretches are dashed,
    and special points are marked. ``axes`` are those to draw in, if not a new figure's.
    """
    for _, branch in _labelled(branches):
        require(branch, Branch, "plot_branches", "the results of continuation")
    axes = axes or _pyplot("plot_branches").subplots(figsize=(5, 4), layout="constrained")[1]
    for label, branch in _labelled(branches):
        (key,) = axes.plot([], [], label=label if isinstance(branches, Mapping) else None)
        for is_unstable, segments in groupby(_segments(branch), key=lambda segment: segment[0]):
            ends = np.array([segment[1:] for segment in segments])
            axes.plot(*np.vstack([ends[0, 0], ends[:, 1]]).T, "--" if is_unstable else "-", color=key.get_color())
    for kind, marker in _MARKERS.items():
        if points := [(point.parameter, point.functional) for _, branch in _labelled(branches)
                      for point in branch.special_points if point.kind == kind]:
            axes.plot(*np.transpose(points), marker, color="black", markerfacecolor="white", label=kind)
    axes.set(xlabel="Parameter", ylabel="Functional")
    axes.grid(alpha=0.3)
    if axes.get_legend_handles_labels()[0]:
        axes.legend()
    if filename is not None:
        axes.figure.savefig(filename, dpi=110)
    return axes.figure


def _segments(branch: Branch) -> Iterable[tuple[bool, tuple[float, float], tuple[float, float]]]:
    """Each piece of the line, through the special points too: whether it is unstable, and its two ends."""
    counts = branch.unstable if branch.has_stability else np.zeros(len(branch))
    for number, (start, end) in enumerate(pairwise(zip(branch.parameter, branch.functional, strict=True)), start=1):
        inner = [(point.parameter, point.functional) for point in branch.special_points if point.index == number]
        for piece, ends in enumerate(pairwise([start, *inner, end])):
            yield bool(counts[number if piece else number - 1]), *ends


def _pyplot(user: str) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ModuleNotFoundError as error:
        raise ImportError(f"{user} needs matplotlib: pip install matplotlib") from error
    return plt


def _labelled(items: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(items, list | tuple):
        return [(f"solve {number}", item) for number, item in enumerate(items, start=1)]
    return items.items() if isinstance(items, Mapping) else [(None, items)]
