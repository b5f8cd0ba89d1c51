"""The bound of collapsed and of stochastic inference, as they train."""

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure


def plot_comparison(history: pd.DataFrame) -> Figure:
    """Plot each method's bound against steps and against seconds, from ``compare_inference``'s history."""
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
    for panel, column, label in zip(panels, ("step", "seconds"), ("Steps", "Seconds"), strict=True):
        for method, run in history.groupby("method", sort=False):
            panel.plot(run[column], run["elbo"], label=str(method))
        panel.set_xlabel(label)
        panel.grid(alpha=0.3)
    # An early plunge of the stochastic bound would flatten everything else.
    by_method = history.groupby("method")["elbo"]
    top = history["elbo"].max()
    bottom = min(by_method.first().min(), by_method.last().min())
    if top > bottom:
        panels[0].set_ylim(bottom - 0.1 * (top - bottom), top + 0.05 * (top - bottom))
    panels[0].set_ylabel("Evidence lower bound (nats)")
    panels[0].legend(frameon=False)
    return figure
