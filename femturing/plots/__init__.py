"""Pictures. Matplotlib is imported only when one is drawn."""

from femturing.plots.field import draw_field
from femturing.plots.panels import plot_fields

__all__ = ["draw_field", "plot_fields"]
