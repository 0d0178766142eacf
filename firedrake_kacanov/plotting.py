"""Pictures of solves and laws. matplotlib is imported only when one is drawn."""

from collections.abc import Iterable, Mapping
from itertools import groupby, pairwise
from os import PathLike
from typing import Any

import numpy as np
from petsc4py import PETSc

from firedrake_kacanov.arguments import require
from firedrake_kacanov.branches.branch import Branch
from firedrake_kacanov.comparison import Run
from firedrake_kacanov.history import History, history
from firedrake_kacanov.meshes.result import AdaptiveResult
from firedrake_kacanov.monotonicity import sampled

_MARKERS = {"fold": "o", "branch point": "s", "hopf": "D"}


def plot_history(solves: Any, filename: str | PathLike | None = None) -> Any:
    """Plot and compare solves, and return the matplotlib Figure.

    ``solves`` is a solver or a :class:`History`, a list of them, or a dictionary of them by label. Of the result of
    :func:`compare` it draws the residuals or, if there was a reference, the errors, their ratios and the step sizes.
    """
    plt = _pyplot("plot_history")
    if (runs := dict(_labelled(solves))) and all(isinstance(run, Run) for run in runs.values()):
        return _saved(_plot_runs(plt, runs), filename)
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
    return _saved(figure, filename)


def _plot_runs(plt: Any, runs: dict[Any, Run]) -> Any:
    has_errors = all(run.errors is not None for run in runs.values())
    titles = ["Error", "Ratio of successive errors", "Step size δ"] if has_errors else ["Residual norm"]
    figure = plt.figure(figsize=(1 + 4 * len(titles), 4), layout="constrained")
    (panels,) = figure.subplots(1, len(titles), squeeze=False)
    for number, (label, run) in enumerate(runs.items()):
        style = {"label": f"{label}{' (failed)' * (not run.converged)}", "color": f"C{number}", "marker": "."}
        norms = run.errors if has_errors and run.errors is not None else run.residuals
        panels[0].semilogy(norms, **style)
        if has_errors:
            before = np.where(norms[:-1] > 0, norms[:-1], np.nan)
            ratios = norms[1:] / before
            panels[1].plot(range(1, len(norms)), ratios, **style)
            panels[1].set_ylim(0, 1.6)
        if has_errors and run.history:
            panels[2].plot(range(1, len(run.history) + 1), run.history.delta, **style)
    for panel, title in zip(panels, titles, strict=True):
        panel.set(title=title, xlabel="Step")
        panel.grid(alpha=0.3)
    panels[0].legend()
    return figure


def plot_law(law: Any, t_max: float | None = None, t_min: float = 0.0, filename: str | PathLike | None = None) -> Any:
    """Plot a law's flux and its slope against the gradient's size, and return the matplotlib Figure.

    The arguments are those of :func:`law_bounds`. A table's data are marked, and where the flux falls is shaded.
    """
    plt, samples = _pyplot("plot_law"), sampled("plot_law", law, t_max, t_min)
    figure, (flux, slope) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    sizes, knots = np.sqrt(samples.t), np.sqrt(samples.knots)
    with np.errstate(invalid="ignore"):
        flux.plot(sizes, fluxes := samples.mu * sizes, label="Law")
    if len(knots):
        flux.plot(knots, np.interp(knots, sizes, fluxes), "o", markersize=4, label="Data")
    slope.plot(sizes, samples.slope)
    bounds = samples.bounds
    for panel, title in (flux, "Flux μ(t) √t"), (slope, "Its slope, μ + 2 t μ′"):
        for number, ends in enumerate(bounds.not_monotone):
            panel.axvspan(*np.sqrt(ends), color="C3", alpha=0.3, label=None if number else "Not monotone")
        panel.set(title=title, xlabel="√t")
        panel.grid(alpha=0.3)
    if 0 < 100 * bounds.m < bounds.M:
        slope.set_yscale("log")
    flux.legend()
    return _saved(figure, filename)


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
    return _saved(axes.figure, filename)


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
    return _saved(axes.figure, filename)


def _segments(branch: Branch) -> Iterable[tuple[bool, tuple[float, float], tuple[float, float]]]:
    """Each piece of the line, through the special points too: whether it is unstable, and its two ends."""
    counts = branch.unstable if branch.has_stability else np.zeros(len(branch))
    for number, (start, end) in enumerate(pairwise(zip(branch.parameter, branch.functional, strict=True)), start=1):
        inner = [(point.parameter, point.functional) for point in branch.special_points if point.index == number]
        for piece, ends in enumerate(pairwise([start, *inner, end])):
            yield bool(counts[number if piece else number - 1]), *ends


def _saved(figure: Any, filename: str | PathLike | None) -> Any:
    if filename is not None:
        figure.savefig(filename, dpi=110)
    return figure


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
