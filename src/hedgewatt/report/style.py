"""The style that all the report's charts share. A plan has the same colour in all of them."""

import html
import itertools
from typing import Any

import plotly.graph_objects as go

from hedgewatt.evaluation.comparison import Comparison
from hedgewatt.labels import Labels, is_ordered
from hedgewatt.report.wording import with_unit

_OKABE_ITO = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_TOL_MUTED = ("#332288", "#44AA99", "#DDCC77", "#CC6677", "#88CCEE", "#882255", "#999933", "#AA4499", "#117733")
"""Palettes that are safe for colour-blind readers, from Okabe and Ito (2008) and Tol (2021)."""

_PLAN_COLOURS = (*_OKABE_ITO, "#882255", "#999933", "#332288")
SERIES_COLOURS = (*_TOL_MUTED, "#664422")
_DASHES = ("solid", "11px,4px", "6px,5px", "3px,4px", "9px,4px,2px,4px")
GREY = "#999999"
RED = "#B2182B"


def plan_colours(comparison: Comparison) -> dict[str, str]:
    return dict(zip(comparison.plans, itertools.cycle(_PLAN_COLOURS)))


def plan_lines(comparison: Comparison) -> dict[str, dict[str, str]]:
    """Each plan's colour and dashes. Plans often agree over long stretches, where one solid line would hide another."""
    colours = plan_colours(comparison).items()
    return {name: {"color": colour, "dash": dash} for (name, colour), dash in zip(colours, itertools.cycle(_DASHES))}


def escaped(label: object) -> str:
    """Escape a label, since Plotly reads some HTML in labels."""
    return html.escape(str(label), quote=False)


def new_figure(x_title: str, y_title: str, height: int = 340) -> Any:
    """An empty figure. Ticks are written out, since "7M" on an axis in million EUR reads as seven million."""
    axis = {"automargin": True, "zeroline": False, "exponentformat": "none", "title_font_size": 13}
    return go.Figure().update_layout(
        template="none",
        height=height,
        margin={"l": 10, "r": 10, "t": 10, "b": 10},
        font={"family": "system-ui, sans-serif", "size": 12},
        legend={"orientation": "h", "y": 1.02, "yanchor": "bottom", "x": 0, "traceorder": "normal"},
        xaxis=axis | {"title_text": escaped(x_title)},
        yaxis=axis | {"title_text": escaped(y_title), "title_standoff": 8, "ticklabelstandoff": 3},
    )


def axis_title(comparison: Comparison, labels: Labels) -> str:
    return with_unit(comparison, str(labels.name), str(labels.name))


def axis_values(labels: Labels) -> list[Any]:
    """The labels as Plotly takes them: numbers and dates as they are, and names as text."""
    return labels.tolist() if is_ordered(labels) else [escaped(label) for label in labels]
