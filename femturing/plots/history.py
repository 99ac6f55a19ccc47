"""Moved to `panels`."""

from femturing.plots.panels import plot_history as plot_history
