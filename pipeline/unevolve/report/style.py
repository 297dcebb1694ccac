"""The look of the figures. The palette is Okabe and Ito's, and no two curves differ by colour alone."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unevolve.results.trust import Binned

BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
GREY, PALE = "#666666", "#E4E4E4"
K_LABEL = "$k$ [$h$/Mpc]"
POWER_LABEL = "$P(k)$ [(Mpc/$h$)³]"
_STYLE = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.markersize": 4,
    "lines.linewidth": 1.5,
    "figure.constrained_layout.use": True,
}


class ShownFigure(Figure):
    """A notebook shows it without pyplot."""

    def _repr_png_(self) -> bytes:
        return _png(self, 100)


class Image(NamedTuple):
    #: Empty if it could not be drawn.
    png: bytes
    caption: str


@dataclass(frozen=True)
class Picture:
    """A figure that is yet to be drawn. The user's own matplotlib settings have no effect on it."""

    #: The file's name, without its suffix.
    name: str
    title: str
    #: Fills the figure, and returns its caption.
    draw: Callable[[Figure], str]
    height: float = 4.2

    def drawn(self) -> tuple[Figure, str]:
        """The figure and its caption."""
        with _styled():
            figure = ShownFigure((9, self.height))
            return figure, self.draw(figure)

    def rendered(self) -> Image:
        try:
            figure, caption = self.drawn()
            return Image(_png(figure, 130), caption)
        except Exception as error:  # the tables and the other figures are still worth having
            return Image(b"", f"This figure could not be drawn ({error!r}).")

    @property
    def png(self) -> bytes:
        return self.rendered().png


picture = Picture


@contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]), np.errstate(all="ignore"):
        yield


def _png(figure: Figure, dpi: int) -> bytes:
    buffer = io.BytesIO()
    with _styled():
        figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def legend_above(axes: Axes, columns: int = 3) -> None:
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns)


def mark_untrusted(axes: Axes, tested: Binned, label: bool = True) -> None:
    """Hatch the wavenumbers at which better mocks matter, and dot those at which that is undetermined."""
    low, high = axes.get_xlim()
    for verdict, hatch in (("undetermined", "."), ("untrusted", "//")):
        if (ends := tested.span(verdict)) and ends[0] < high * 0.999:
            name = verdict if label else None
            axes.axvspan(*ends, fill=False, hatch=hatch, color="#C8C8C8", lw=0, zorder=0.7, label=name)
    axes.set_xlim(low, high)
