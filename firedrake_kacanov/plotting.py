"""Pictures of solves. matplotlib is imported only when one is drawn."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np

from firedrake_kacanov.history import History, history


def plot_history(solves: Any, filename: str | PathLike | None = None) -> Any:
    """Plot and compare solves, and return the matplotlib Figure.

    ``solves`` is a solver or a :class:`History`, a list of them, or a dictionary of them by label.
    """
    try:
        import matplotlib.pyplot as plt
        from matplotlib.ticker import MaxNLocator
    except ModuleNotFoundError as error:
        raise ImportError("plot_history needs matplotlib: pip install matplotlib") from error
    if isinstance(solves, list | tuple):
        solves = {f"solve {number}": solve for number, solve in enumerate(solves, start=1)}
    labelled = solves if isinstance(solves, Mapping) else {None: solves}
    histories = {label: item if isinstance(item, History) else history(item) for label, item in labelled.items()}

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
        counted.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if any(label is not None for label in histories):
        residual.legend()
    if filename is not None:
        figure.savefig(filename, dpi=110)
    return figure
