"""Moved to `scene`."""

from femturing.plots.scene import Pixels as Pixels
