"""Convergence plots."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from .result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS = {"cost": "cost", "gradient_norm": "gradient norm", "seconds": "time (s)"}


def plot_history(results: Mapping[str, Result]) -> "Figure":
    """A matplotlib figure of cost, gradient norm and time against iterations.

    Args:
        results: a `Result` for each label of the legend. A batch gives one line per problem.

    Example:
        >>> result = ist.minimize(torch.sum, ist.IndefiniteStiefel([1, 2, 3], [1]))
        >>> figure = ist.plot_history({"default": result})
        >>> [axes.get_ylabel() for axes in figure.axes]
        ['cost', 'gradient norm', 'time (s)']
    """
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plot_history needs matplotlib: install it, or this package's extra 'plot'.") from error
    if not isinstance(results, Mapping) or not results:
        raise TypeError("plot_history takes a dict of results by label, such as {'L-BFGS': result}.")
    figure, panels = pyplot.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for axes, (name, title) in zip(panels, _PANELS.items(), strict=True):
        series = {label: result.history[name].cpu() for label, result in results.items()}
        for index, (label, values) in enumerate(series.items()):
            lines = axes.plot(values.reshape(len(values), -1).numpy(), color=f"C{index}", linewidth=1.2)
            lines[0].set_label(label)
        low, high = min(values.min() for values in series.values()), max(values.max() for values in series.values())
        logarithmic = name != "seconds" and 0 <= 20 * low < high
        axes.set(xlabel="iteration", ylabel=title, yscale="log" if logarithmic else "linear")
        axes.grid(alpha=0.3)
    panels[0].legend()
    return figure
