"""The result of a continuation."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

from femturing.core.arguments import check_flag
from femturing.core.errors import InputError
from femturing.core.parallel import from_root
from femturing.fem.transfer import whole_fields
from femturing.model.conditions import as_text
from femturing.studies.diagram import folder as files
from femturing.studies.diagram.points import Point, branches_of, point_of
from femturing.studies.diagram.scaling import scaled_boundaries, scaled_model
from femturing.studies.diagram.store import PointStore
from femturing.studies.diagram.text import describe
from femturing.studies.run.manifest import plain
from femturing.studies.run.simulation import simulate
from femturing.studies.source import KINDS
from femturing.studies.spectra.description import boundary_record, problem_entries

if TYPE_CHECKING:
    from dolfinx.fem import Function
    from matplotlib.figure import Figure

    from femturing.core.files import PathLike
    from femturing.fem.system import State
    from femturing.model import Model
    from femturing.studies.run import Run


class Diagram:
    """Branches of steady states as the parameter `vary` goes over `range`.

    `points[n]` is the point with the number n. `special` holds the folds, branch points and Hopf
    points, in order along each branch.
    `status` is "finished", "interrupted", "failed" or "unfinished", and `message` says why.
    A method that takes a point takes its number too.
    """

    def __init__(self, store: PointStore) -> None:
        subject = store.subject
        self._store, self._progress, self._space = store, store.progress, subject.space
        self.model, self.domain, self.degree = subject.model, self._space.domain, self._space.degree
        self.vary, self.range = subject.axis.name, (subject.axis.low, subject.axis.high)
        self.boundaries = boundary_record(self.domain, subject.boundaries)
        self.status, self.message = store.status, store.message
        self.folder = store.folder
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
        if self._store.subject.scaled and self.vary not in model.parameters:
            model = scaled_model(model)
        return model.with_parameters({self.vary: self._point(point).value})

    def simulate(self, point: Point | int, *, model: Model | None = None, **options: Any) -> Run:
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
        columns = dict(zip(self.model.species, self._state(point).T, strict=True))
        initial = whole_fields(self._space, {name: columns[name] for name in model.species})
        own: dict[str, Any] = {"degree": self.degree, "near": subject.near, **given}
        own["periodic"] = self.domain.periodic or None
        if options.get("degree", self.degree) == self.degree:
            own["assembly"] = subject.assembly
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
        own, folder, comm = self.folder, files.folder_of(path), self.domain.comm
        check_flag("overwrite", overwrite)
        if not self.points:
            raise InputError("The diagram has no points to store.")
        if own and from_root(comm, lambda: own.resolve() == folder.resolve()):
            return own
        copy = PointStore(self._store.subject, folder)
        with copy.holding():
            if files.claim(folder, comm, overwrite) is not None:
                raise InputError(f"{path} already holds a diagram. {files.ADVICE} to replace it.")
            copy.create(self._store.uniform, self._store.sizes)
            for point in self.points:
                copy.write(point.number, *self._store.read(point.number))
            copy.commit(self._progress, self.status, self.message)
            self.plot(folder / files.PICTURE)
        return folder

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
        return describe(self, self._store.uniform)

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
