"""Moved to `scene`."""

from femturing.plots.scene import Array as Array
from femturing.plots.scene import spanned_axes as spanned_axes
