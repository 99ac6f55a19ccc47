"""The result of a continuation."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING, Any

from femturing.diagrams.points import NAMES, Branch, Point, branches_of
from femturing.diagrams.scaling import scaled_boundaries, scaled_model
from femturing.errors import InputError
from femturing.fem.transfer import whole_fields
from femturing.model.conditions import as_text
from femturing.results.manifest import plain
from femturing.simulation import simulate
from femturing.spectra.boundary_text import KINDS, boundary_lines

if TYPE_CHECKING:
    from dolfinx.fem import Function
    from matplotlib.figure import Figure

    from femturing.diagrams.store import PointStore
    from femturing.fem.system import State
    from femturing.files import PathLike
    from femturing.model import Model
    from femturing.results import Run

MOST_LISTED = 12  # special points of one branch, in the text


class Diagram:
    """Branches of steady states as `parameter` varies over `range`.

    `points[n]` is the point with the number n. `special` holds the folds, branch points and Hopf
    points, in order along each branch. `uniform` says whether branch 0 is the uniform state.
    `status` is "finished", "interrupted", "failed" or "unfinished", and `message` says why.
    A method that takes a point takes its number too.
    """

    def __init__(self, store: PointStore) -> None:
        self._store, subject = store, store.subject
        self.model, self.space, self.domain = subject.model, subject.space, subject.space.domain
        self.parameter, self.range = subject.axis.name, (subject.axis.low, subject.axis.high)
        self.logarithmic, self.near = subject.axis.logarithmic, subject.near
        self.boundaries = {"periodic": self.domain.periodic, **subject.boundaries}
        self.status, self.message = store.status, store.message
        self.uniform, self.folder = store.uniform, store.folder
        self.points = tuple(map(Point.of, store.progress.records))
        self.branches = branches_of(store.progress, self.points)
        self.special = tuple(
            point for branch in self.branches for point in branch.points if point.kind != "regular"
        )

    def state(self, point: Point | int) -> State:
        """This rank's nodal values, a column for each species. Collective."""
        return self._store.read(self._point(point).number)[0]

    def fields(self, point: Point | int) -> dict[str, Function]:
        """A DOLFINx function for each species. Collective."""
        columns = zip(self.model.species, self.state(point).T, strict=True)
        return {name: self.space.function(values, name) for name, values in columns}

    def model_at(self, point: Point | int, model: Model | None = None) -> Model:
        """The model, or another one that has the parameter, with the point's value."""
        model = self.model if model is None else model
        if self._store.subject.scaled and self.parameter not in model.parameters:
            model = scaled_model(model)
        return model.with_parameters({self.parameter: self._point(point).value})

    def simulate(self, point: Point | int, model: Model | None = None, **options: Any) -> Run:
        """Run from a point, with the options of `femturing.simulate`. Collective.

        The defaults are the point's model, and the diagram's mesh, degree and boundaries.
        """
        subject = self._store.subject
        model = self.model_at(point) if model is None else model
        if missing := [name for name in model.species if name not in self.model.species]:
            raise InputError(f"The diagram has no {', '.join(missing)}.")
        if "initial" in options:
            raise InputError("The point is the initial state: give no other.")
        if options.get("domain") is None:
            if options.get("mesh_size") is not None:
                raise InputError("To start from a point on another mesh size, give the domain too.")
            options["domain"] = self.domain
        given = {kind: as_text(options.pop(kind, None)) for kind in KINDS}
        if not any(given.values()):
            given = subject.boundaries
        elif subject.scaled:
            given = scaled_boundaries(given)
        columns = dict(zip(self.model.species, self.state(point).T, strict=True))
        initial = whole_fields(self.space, {name: columns[name] for name in model.species})
        own: dict[str, Any] = {"degree": self.space.degree, "near": self.near, **given}
        own["periodic"] = self.domain.periodic or None
        if options.get("degree", self.space.degree) == self.space.degree:
            own["assembly"] = subject.assembly
        return simulate(model, initial=initial, **own | options)

    def plot(self, path: PathLike | None = None, **options: Any) -> Figure | None:
        """Draw the diagram. Collective; rank 0 gets the figure."""
        from femturing.plots.diagram import plot_diagram

        return plot_diagram(self, path, **options)

    def to_dict(self) -> dict[str, Any]:
        """`points` holds the special points, and each of `branches` all of its own."""
        facts = ("description", "dim", "cells", "vertices", "measure", "mesh_size")
        summary = {
            "status": self.status,
            "message": self.message,
            "model": {
                name: getattr(self.model, name)
                for name in ("name", "preset", "species", "parameters")
            },
            "domain": {name: getattr(self.domain, name) for name in facts},
            "boundaries": self.boundaries,
            "parameter": self.parameter,
            "range": self.range,
            "points": [point.to_dict() for point in self.special],
            "branches": [branch.to_dict() for branch in self.branches],
            "folder": self.folder,
        }
        return dict(plain(summary))

    def __str__(self) -> str:
        lines = [
            f"{self.model.title} on {self.domain.description} ({self.domain.vertices:,} vertices), "
            f"{self.parameter} from {self.range[0]:g} to {self.range[1]:g}: {self.status}",
            *([self.message] if self.message else []),
            *boundary_lines(self.boundaries),
        ]
        for branch in self.branches:
            lines += ["", *self._branch_lines(branch)]
        return "\n".join(lines + ([] if self.folder is None else ["", f"Folder: {self.folder}"]))

    def __repr__(self) -> str:
        return f"<Diagram of {self.model.title} in {self.parameter}: {len(self.points)} points>"

    def _repr_html_(self) -> str:
        from femturing.plots.notebook import result_html

        return result_html(self)

    def _branch_lines(self, branch: Branch) -> list[str]:
        about = "the uniform state" if self.uniform else "through the starting state"
        counted = sorted(branch.points, key=lambda point: point.number)
        if branch.origin is not None:
            # The first point repeats the origin, which says nothing of this branch's stability.
            about, counted = f"from point {branch.origin.number}", counted[1:]
        stable = sum(point.stable and point.kind == "regular" for point in counted)
        lines = [f"Branch {branch.number}, {about}: {len(branch.points)} points, {stable} stable"]
        special = [point for point in branch.points if point.kind != "regular"]
        listed = sorted(special, key=lambda point: point.unstable)[:MOST_LISTED]
        if special:
            lines.append(f"  {'point':>5}  {'kind':<12}{self.parameter:>14}  unstable")
        for point in filter(listed.__contains__, special):
            remarks = [f"{point.multiplicity}-fold"] if point.multiplicity > 1 else []
            remarks += [f"frequency {point.frequency:.5g}"] if point.frequency else []
            count = f"{point.unstable}{'' if point.complete else '+'}"
            row = f"  {point.number:>5}  {NAMES[point.kind]:<12}{point.value:>14.7g}  {count:>8}"
            lines.append("  ".join([row, *remarks]))
        if len(special) > len(listed):
            lines.append(f"  and {len(special) - len(listed)} more, on states no more stable")
        for leg, end in (("backward", branch.points[0]), ("forward", branch.points[-1])):
            why = branch.endings.get(leg, "it is unfinished")
            lines.append(f"  The {leg} leg stops at {self.parameter} = {end.value:.6g}: {why}.")
        return lines

    def _point(self, point: Point | int) -> Point:
        number = point.number if isinstance(point, Point) else point
        whole = isinstance(number, Integral) and not isinstance(number, bool)
        if not (whole and 0 <= number < len(self.points)):
            raise InputError(
                f"There is no point {number!r}: the numbers go from 0 to {len(self.points) - 1}."
            )
        if isinstance(point, Point) and point != self.points[number]:
            raise InputError(f"This point {number} belongs to another diagram.")
        return self.points[number]
