"""Moved to `markup`."""

from femturing.plots.markup import result_html as result_html
