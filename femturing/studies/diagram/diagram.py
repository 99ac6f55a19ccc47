"""The result of a continuation, and its account in words."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from femturing.core.arguments import check_flag
from femturing.core.errors import InputError
from femturing.core.parallel import from_root
from femturing.core.store import OVERWRITE_ADVICE, plain
from femturing.fem.transfer import whole_fields
from femturing.model import scaled_model
from femturing.model.conditions import BoundaryConditions
from femturing.studies.diagram.folder import PICTURE, PointStore, diagram_folder, work_so_far
from femturing.studies.diagram.points import NAMES, Branch, Point, branches_of, point_of
from femturing.studies.run.simulation import simulate
from femturing.studies.spectra.description import (
    boundary_lines,
    boundary_record,
    heading,
    problem_entries,
)

if TYPE_CHECKING:
    from dolfinx.fem import Function
    from matplotlib.figure import Figure

    from femturing.core.files import PathLike
    from femturing.fem.system import State
    from femturing.model import Model
    from femturing.studies.run import Run

MOST_LISTED = 12  # special points of one branch


class Diagram:
    """Branches of steady states as the parameter `vary` goes over `range`.

    `points[n]` is the point with the number n. `special` holds the folds, branch points and Hopf
    points, in order along each branch.
    `status` is "finished", "interrupted", "failed" or "unfinished", and `message` says why.
    A method that takes a point takes its number too.
    """

    def __init__(self, store: PointStore) -> None:
        problem, axis = store.problem, store.variation.axis
        self._store, self._progress, self._space = store, store.progress, problem.space
        self.model, self.domain, self.degree = problem.model, problem.domain, problem.space.degree
        self.vary, self.range = axis.name, (axis.low, axis.high)
        self.boundaries = boundary_record(self.domain, problem.boundaries.to_dict())
        self.status, self.message = store.status, store.message
        self.folder = None if store.folder is None else store.folder.path
        self.points = tuple(map(point_of, store.progress.records))
        self.branches = branches_of(store.progress, self.points)
        self.special = tuple(
            point for branch in self.branches for point in branch.points if point.kind != "regular"
        )

    def fields(self, point: Point | int) -> dict[str, Function]:
        """A DOLFINx function for each species. Collective."""
        columns = zip(self.model.species, self._state(point).T, strict=True)
        return {name: self._space.function(values, name) for name, values in columns}

    def model_at(self, point: Point | int, *, model: Model | None = None) -> Model:
        """The diagram's model, or another `model` with that parameter, at the point's value."""
        model = self.model if model is None else model
        if self._store.variation.scaled and self.vary not in model.parameters:
            model = scaled_model(model, self.vary)
        return model.with_parameters({self.vary: self._point(point).value})

    def simulate(self, point: Point | int, *, model: Model | None = None, **options: Any) -> Run:
        """Run from a point, with the options of `femturing.simulate`. Collective.

        The defaults are the point's model, and the diagram's mesh, degree and boundaries.
        """
        variation = self._store.variation
        model = self.model_at(point) if model is None else model
        if missing := [name for name in model.species if name not in self.model.species]:
            raise InputError(f"The diagram has no {', '.join(missing)}.")
        if "initial" in options:
            raise InputError("The point is the initial state: give no other.")
        if options.get("domain") is None:
            if options.get("mesh_size") is not None:
                raise InputError("To start from a point on another mesh size, give the domain too.")
            options["domain"] = self.domain
        boundaries = BoundaryConditions.from_dict(options)
        if not boundaries:
            boundaries = self._store.problem.boundaries
        elif variation.scaled:
            boundaries = boundaries.scaled(self.vary)
        columns = dict(zip(self.model.species, self._state(point).T, strict=True))
        initial = whole_fields(self._space, {name: columns[name] for name in model.species})
        own: dict[str, Any] = {"degree": self.degree, "near": variation.near}
        own["periodic"] = self.domain.periodic or None
        if options.get("degree", self.degree) == self.degree:
            own["assembly"] = variation.assembly
        options.update(boundaries.to_dict())
        return simulate(model, initial=initial, **own | options)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        species: str | None = None,
        measure: str = "std",
        thumbnails: int | Sequence[int] = 6,
        prediction: bool = True,
        title: str | None = None,
    ) -> Figure | None:
        """Draw one `measure` (std, mean, min or max) of one `species` along every branch.

        `thumbnails` is the most patterns to show, or the numbers of the points to show.
        `prediction` adds the amplitude equations' curves. Collective; rank 0 gets the figure.
        """
        from femturing.studies.diagram.plot import plot_diagram

        return plot_diagram(
            self,
            self._space,
            self._state,
            path,
            species=species,
            measure=measure,
            thumbnails=thumbnails,
            prediction=prediction,
            title=title,
        )

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Store the diagram in a folder, from which the work can go on. Returns it. Collective."""
        store, comm = self._store, self.domain.comm
        own, folder = self.folder, diagram_folder(path, comm)
        check_flag("overwrite", overwrite)
        if not self.points:
            raise InputError("The diagram has no points to store.")
        if own and from_root(comm, lambda: own.resolve() == folder.path.resolve()):
            return own
        with folder.lock():
            if work_so_far(folder, overwrite) is not None:
                raise InputError(
                    f"{path} already holds a diagram. {OVERWRITE_ADVICE} to replace it."
                )
            copy = PointStore(store.problem, store.variation, folder)
            copy.create(store.uniform, store.sizes)
            for point in self.points:
                copy.write(point.number, *store.read(point.number))
            copy.commit(self._progress, self.status, self.message)
            self.plot(folder.path / PICTURE)
        return folder.path

    def to_dict(self) -> dict[str, Any]:
        """In JSON's types. `points` holds the special points, and a branch all of its own."""
        summary = problem_entries(self) | {
            "status": self.status,
            "message": self.message,
            "vary": self.vary,
            "range": self.range,
            "points": [point.to_dict() for point in self.special],
            "branches": [branch.to_dict() for branch in self.branches],
            "folder": self.folder,
        }
        return dict(plain(summary))

    def __str__(self) -> str:
        return _describe(self, self._store.uniform)

    def __repr__(self) -> str:
        return f"<Diagram of {self.model.title} in {self.vary}: {len(self.points)} points>"

    def _repr_html_(self) -> str:
        from femturing.plots.notebook import result_html

        return result_html(self)

    def _state(self, point: Point | int) -> State:
        return self._store.read(self._point(point).number)[0]

    def _point(self, point: Point | int) -> Point:
        number = point.number if isinstance(point, Point) else point
        whole = isinstance(number, Integral) and not isinstance(number, bool)
        if not (whole and 0 <= number < len(self.points)):
            last = len(self.points) - 1
            choices = f"the numbers go from 0 to {last}" if self.points else "there are none yet"
            raise InputError(f"There is no point {number!r}: {choices}.")
        if isinstance(point, Point) and point != self.points[number]:
            raise InputError(f"This point {number} belongs to another diagram.")
        return self.points[number]


def load_diagram(path: PathLike, *, comm: MPI.Comm | None = None) -> Diagram:
    """The diagram stored in the folder `path`, finished or not. Collective."""
    return Diagram(PointStore.load(path, MPI.COMM_WORLD if comm is None else comm))


def _describe(diagram: Diagram, uniform: bool) -> str:
    """`uniform` says whether branch 0 is the uniform state."""
    low, high = diagram.range
    lines = [
        f"{heading(diagram.model, diagram.domain)}, "
        f"{diagram.vary} from {low:g} to {high:g}: {diagram.status}",
        *([diagram.message] if diagram.message else []),
        *boundary_lines(diagram.boundaries),
    ]
    for branch in diagram.branches:
        lines += ["", _branch_line(branch, uniform)]
        lines += _special_points(branch, diagram.vary) + _endings(branch, diagram.vary)
    if diagram.folder is not None:
        lines += ["", f"Folder: {diagram.folder}"]
    return "\n".join(lines)


def _branch_line(branch: Branch, uniform: bool) -> str:
    about = "the uniform state" if uniform else "through the starting state"
    counted = sorted(branch.points, key=lambda point: point.number)
    if branch.origin is not None:
        # The first point repeats the origin, which says nothing of this branch's stability.
        about, counted = f"from point {branch.origin.number}", counted[1:]
    stable = sum(point.stable and point.kind == "regular" for point in counted)
    return f"Branch {branch.number}, {about}: {len(branch.points)} points, {stable} stable"


def _special_points(branch: Branch, parameter: str) -> list[str]:
    special = [point for point in branch.points if point.kind != "regular"]
    if not special:
        return []
    listed = sorted(special, key=lambda point: point.unstable)[:MOST_LISTED]
    lines = [f"  {'point':>5}  {'kind':<12}{parameter:>14}  unstable"]
    lines += [_row(point) for point in special if point in listed]
    if len(special) > len(listed):
        lines.append(f"  and {len(special) - len(listed)} more, on states no more stable")
    return lines


def _row(point: Point) -> str:
    count = f"{point.unstable}{'' if point.complete else '+'}"
    row = f"  {point.number:>5}  {NAMES[point.kind]:<12}{point.value:>14.7g}  {count:>8}"
    if point.multiplicity > 1:
        row += f"  {point.multiplicity}-fold"
    if point.frequency:
        row += f"  frequency {point.frequency:.5g}"
    return row


def _endings(branch: Branch, parameter: str) -> list[str]:
    return [
        f"  The {half} leg stops at {parameter} = {end.value:.6g}: "
        f"{branch.endings.get(half, 'it is unfinished')}."
        for half, end in (("backward", branch.points[0]), ("forward", branch.points[-1]))
    ]
