"""A run's error, as measured against other runs, with the table and the figure behind it."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from femturing.core.files import PathLike
from femturing.core.store import plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class Row:
    """One of the runs. Its statistics are those of the first species."""

    degree: int
    mesh_size: float
    nodes: int
    method: str
    tolerance: float
    step: float | None
    steps: int
    seconds: float
    difference: float | None
    """From the most accurate run, measured as an error is. That run has None."""
    mean: float
    std: float
    wavelength: float | None
    pattern: str


@dataclass(frozen=True, kw_only=True)
class ErrorEstimate:
    """Errors are root mean squares at the end, over the pattern's standard deviation.

    They are those of the worst species. For a uniform state they are relative to the mean.
    """

    target: float
    asked: bool
    """False if it was measured to check a mesh that nobody had fixed."""
    estimate: float
    space: float
    time: float
    reached: bool
    diverges: bool
    """Whether the runs differ by nature, as in chaos, so that only their statistics converge.

    The means and deviations in `runs` are then averages over the second half of each run.
    """
    flags: str | None
    """Options that repeat the cheapest run known to meet the target, if one does."""
    runs: list[Row]

    def to_dict(self) -> dict[str, Any]:
        return dict(plain(asdict(self)))

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the differences and the statistics against the number of nodes."""
        from femturing.studies.run.convergence_plot import plot_convergence

        return plot_convergence(self, path)

    def __str__(self) -> str:
        verdict = "within" if self.reached else "NOT within"
        lines = [
            f"Error: {percent(self.estimate)} ({percent(self.space)} in space, "
            f"{percent(self.time)} in time), {verdict} the target of {percent(self.target)}",
            "  degree mesh size     nodes tolerance  seconds difference       mean        std"
            " wavelength class",
        ]
        for row in self.runs:
            control = f"{row.tolerance:g}" if row.step is None else f"dt {row.step:g}"
            difference = "" if row.difference is None else percent(row.difference)
            wavelength = "" if row.wavelength is None else f"{row.wavelength:.4g}"
            lines.append(
                f"  {row.degree:>6} {row.mesh_size:>9.3g} {row.nodes:>9,} {control:>9} "
                f"{row.seconds:>8.2f} {difference:>10} {row.mean:>10.5g} {row.std:>10.5g} "
                f"{wavelength:>10} {row.pattern}"
            )
        return "\n".join([*lines, *([f"Cheapest within it: {self.flags}"] if self.flags else [])])


def percent(share: float) -> str:
    """To two digits."""
    return f"{float(f'{100 * share:.2g}'):g}%"
