"""A figure for each theorem, with its bounds."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde

from app.simulation.figures import BLUE, GREEN, GREY, ORANGE, RED, legend, panels
from app.simulation.theorems.containment import DriftingPaths, Paths
from app.simulation.theorems.convergence import Spread
from app.simulation.theorems.estimation import INTERVAL, Attraction
from app.simulation.theorems.model import TARGET, Bounds
from app.simulation.worlds import Floats

RISK = "Risk given the baseline"


def _paths(panel: Axes, risks: Floats, first_epoch: int = 0) -> None:
    epochs = first_epoch + np.arange(risks.shape[1])
    lines = panel.plot(epochs, risks.T, color=GREY, linewidth=0.5, alpha=0.6)
    if not first_epoch:
        lines[0].set_label(f"{len(risks)} patients")
        panel.axhline(TARGET, color="black", linewidth=1, label="Target")
    panel.set_xlabel("Epoch")


def _bounds(panel: Axes, bounds: Bounds, label: str, colour: str = RED, dashes: str = "--") -> None:
    panel.axhline(bounds.low, color=colour, linestyle=dashes, label=label)
    panel.axhline(bounds.high, color=colour, linestyle=dashes)


def contained(paths: Paths, title: str) -> Figure:
    figure, (whole, close) = panels(2)
    shown = [*paths.bounds]
    for panel in (whole, close):
        _paths(panel, paths.risks)
        _bounds(panel, paths.bounds, "Limit bounds")
        if isinstance(paths, DriftingPaths):
            _bounds(panel, paths.attractor, "Target ± 2α/γ", BLUE, ":")
            shown += paths.attractor
    margin = 0.15 * (max(shown) - min(shown))
    last = paths.risks.shape[1] - 1
    whole.set(title=title, ylabel=RISK, ylim=(0, 1))
    close.set(
        title="The last 20 epochs", xlim=(last - 20, last), ylim=(min(shown) - margin, max(shown) + margin)
    )
    close.locator_params(axis="x", integer=True, steps=[5])
    legend(figure, whole, columns=4)
    return figure


def spreads(settling: Spread, stirring: Spread) -> Figure:
    figure, axes = panels(3, height=3.8)
    cases = (("Proportional", settling, BLUE, "-"), ("Cube root", stirring, RED, "--"))
    for panel, (name, spread, colour, dashes) in zip(axes, cases, strict=False):
        grid = np.linspace(spread.first.min(), spread.first.max(), 200)
        for snapshot, shade in zip((0, 1, 4, 9, 19), np.linspace(0.85, 0, 5), strict=True):
            density = gaussian_kde(spread.first[snapshot], 0.4)(grid)
            label = f"{spread.epochs[snapshot]:.0f}"
            panel.plot(grid, density, color=colormaps["viridis"](shade), label=label)
        panel.set(title=f"{name} intervention", xlabel="First covariate", yticks=[], ylim=(0, None))
        panel.legend(title="Epoch", frameon=False, fontsize=8, title_fontsize=8, handlelength=1)
        variances = [0, *spread.first.var(axis=1)]
        axes[2].plot([0, *spread.epochs], variances, color=colour, linestyle=dashes, label=name)
    axes[0].set_ylabel("Density")
    axes[2].set(title="Variance of that covariate", xlabel="Epoch", ylim=(0, None))
    axes[2].legend(frameon=False)
    figure.suptitle("Theorem 3: do the covariates settle?")
    return figure


def attraction(found: Attraction) -> Figure:
    figure, (left, right) = panels(2, height=4.2)
    _paths(left, found.risks)
    _bounds(left, INTERVAL, "Target ± δ/γλ")
    left.set(title="Theorem 4: scores fitted to 100 rows", ylabel=RISK, ylim=(0, 1))
    moves = found.expected_next - found.risks
    for chosen, colour, marker, label in (
        (found.right_side, BLUE, ".", "Score is on the right side (λ holds)"),
        (~found.right_side, ORANGE, "x", "Score is too biased (λ fails)"),
    ):
        right.scatter(
            found.risks[chosen], moves[chosen], s=7, c=colour, marker=marker, linewidths=0.6, label=label
        )
    right.axhline(0, color="black", linewidth=1)
    for bound in INTERVAL:
        right.axvline(bound, color=RED, linestyle="--")
    right.set(title="The expected next move", xlabel=RISK, ylabel="Expected change in risk")
    right.legend(frameon=False, fontsize=8, loc="upper right")
    legend(figure, left)
    return figure


def recovery(periods: Sequence[Paths]) -> Figure:
    figure = Figure(figsize=(9, 5), layout="constrained")
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=[3, 1])
    length = periods[0].risks.shape[1]
    for number, period in enumerate(periods):
        start = number * length
        _paths(top, period.risks, start)
        label = "" if number else "Limit bounds"
        top.hlines(period.bounds, start, start + length, colors=RED, linestyles="--", label=label, zorder=3)
        if number:
            top.axvline(start - 0.7, color=BLUE, linewidth=1, label="Shock" if number == 1 else "")
    betas = np.array([period.beta for period in periods])
    for index, (colour, dashes) in enumerate(((BLUE, "-"), (ORANGE, "--"), (GREEN, ":"))):
        edges = length * np.arange(len(periods) + 1)
        bottom.stairs(betas[:, index], edges, baseline=None, color=colour, linestyle=dashes, linewidth=1.5)
    top.set(title="The corollary: recovery after shocks", xlabel="", ylabel=RISK, ylim=(0, 1))
    bottom.set(xlabel="Epoch", ylabel="Coefficients", ylim=(-2.2, 2.2))
    for panel in (top, bottom):
        panel.spines[["top", "right"]].set_visible(False)
    legend(figure, top, columns=4)
    return figure
