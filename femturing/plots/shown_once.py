"""A figure that a notebook shows once, even as the value of a cell."""

from matplotlib import get_backend, pyplot
from matplotlib.figure import Figure


class ShownOnce(Figure):
    def _repr_mimebundle_(self, **_: object) -> None:
        # IPython calls this as it shows the figure. The inline backend would show it again at the
        # end of the cell if it were still open.
        if "inline" in get_backend():
            pyplot.close(self)
