"""The colours, sizes and legend that all figures share."""

from typing import TYPE_CHECKING, Any

from torch_smc2.errors import import_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#999999")
POSTERIOR, PRIOR, DATA, OUTLIER = COLOURS[0], "#555555", "#222222", COLOURS[5]
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
WIDTH = 8.0


def new_figure(height: float, width: float = WIDTH) -> "Figure":
    return import_extra("matplotlib.pyplot", "plots").figure(figsize=(width, height), layout="constrained")


def tidy(axes: Any) -> Any:
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def literal(text: str) -> str:
    """Keep Matplotlib from reading a user's label as a formula."""
    return text.replace("$", r"\$")


def add_legend(figure: "Figure") -> None:
    """One legend above all the panels, where it hides nothing."""
    entries = {label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels())}
    if entries:
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=min(len(entries), 5), frameon=False)
