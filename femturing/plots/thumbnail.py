"""Moved to `panels`."""

from femturing.plots.panels import save_thumbnail as save_thumbnail
