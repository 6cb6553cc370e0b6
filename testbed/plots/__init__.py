"""Pictures and HTML pages, drawn with matplotlib and without a window."""

from tbmimo.plots.overview import save_overview
from tbmimo.plots.page import Page
from tbmimo.plots.style import house_figure, save_figure

__all__ = ["Page", "house_figure", "save_figure", "save_overview"]
