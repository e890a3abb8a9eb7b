"""Pictures of a search. They need matplotlib."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pyomo_simpsa.results import History


def plot_history(results: Any) -> Any:
    """Plot objective and bound, violation, temperature and design against evaluations. Return the matplotlib figure."""
    import numpy as np

    history: History | None = results.extra_info.history if "extra_info" in results else results.history
    if history is None or not len(history.evaluations):
        raise ValueError("These results hold no history, since no search was run.")
    panels = (
        ["objective", "violation"]
        + (["temperature"] if (history.temperature > 0).any() else [])
        + (["design"] if history.design else [])
    )
    figure, axes = pyplot().subplots(len(panels), sharex=True, figsize=(7, 1.9 * len(panels)), layout="constrained")
    axis = dict(zip(panels, axes, strict=True))
    effort = history.evaluations
    for name, panel in axis.items():
        panel.set_ylabel(name)

    axis["objective"].plot(effort, history.objective, ".", markersize=3, color="0.65", label="point tried")
    axis["objective"].step(effort, history.best_objective, where="post", label="best feasible")
    bounds = np.zeros(0) if history.bound is None or np.isnan(history.bound).all() else history.bound
    if len(bounds):
        axis["objective"].step(effort, bounds, "--", where="post", label="bound")
    axis["objective"].legend(loc="upper right", framealpha=1, ncols=3)
    shown = np.append(
        np.append(history.best_objective, bounds[-1:]),
        np.nanpercentile(np.append(history.objective, history.best_objective), [5, 90])
        if np.isfinite(history.objective).any()
        else [],
    )
    # Wild trials would flatten the rest.
    if np.isfinite(shown).any() and (span := np.nanmax(shown) - np.nanmin(shown)) > 0:
        axis["objective"].set_ylim(np.nanmin(shown) - 0.05 * span, np.nanmax(shown) + 0.25 * span)
    axis["violation"].plot(effort, history.violation, ".", markersize=3, color="C3")
    axis["violation"].set_yscale("symlog", linthresh=1e-6)
    axis["violation"].set_ylim(bottom=-3e-7)
    axis["violation"].yaxis.get_major_locator().set_params(numticks=5)
    if "temperature" in axis:
        axis["temperature"].semilogy(
            effort, np.where(history.temperature > 0, history.temperature, np.nan), ".", markersize=3, color="C1"
        )
    if "design" in axis:
        _draw_design(figure, axis["design"], history)
    axes[-1].set_xlabel("evaluations")
    return figure


def plot_seeds(results: Iterable[Any]) -> Any:
    """Plot how the objective is spread over several solves of one model. Return the matplotlib figure."""
    objectives = [r.incumbent_objective if "incumbent_objective" in r else r.solver.objective for r in results]
    feasible = [objective for objective in objectives if objective is not None]
    figure, axis = pyplot().subplots(figsize=(7, 3), layout="constrained")
    centre = sum(feasible) / max(len(feasible), 1)
    reach = 1e-3 * max(abs(centre), 1e-3)  # or runs that agree would be spread by their rounding errors
    axis.hist(feasible, bins=41, range=(min([centre - reach, *feasible]), max([centre + reach, *feasible])))
    axis.set(xlabel="objective", ylabel="runs", title=f"{len(feasible)} of {len(objectives)} runs feasible")
    axis.yaxis.get_major_locator().set_params(integer=True)
    return figure


def _draw_design(figure: Any, axis: Any, history: History) -> None:
    """One band for each variable, coloured by its value."""
    rows = range(len(history.design))
    mesh = axis.pcolormesh(history.evaluations, rows, list(history.design.values()), shading="nearest", cmap="viridis")
    axis.set_yticks(rows, list(history.design), parse_math=False, fontsize="small")
    axis.set_ylabel("")
    figure.colorbar(mesh, ax=axis, pad=0.01, label="design").locator.set_params(nbins=4)


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'pyomo-simpsa[plot]'") from error
    return pyplot
