"""What the figures share."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe & Ito's colours, which stay apart under every kind of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", ":", "-.")
GREY = "#767676"
_LONGEST = 32


def plain(text: object) -> str:
    """An id or label that matplotlib draws as it is: not as mathematics, and not hidden from a legend."""
    text = " ".join(str(text).split())
    text = text if len(text) <= _LONGEST else f"{text[: _LONGEST - 11]}…{text[-10:]}"
    if text.startswith("_"):  # Or a legend would leave it out.
        text = f" {text}"
    return text.replace("$", r"\$")


def axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax
