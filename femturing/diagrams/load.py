"""Read a diagram's folder back, on any number of ranks."""

from mpi4py import MPI

from femturing.continuation.problem import Axis
from femturing.diagrams import folder as files
from femturing.diagrams.diagram import Diagram
from femturing.diagrams.store import PointStore
from femturing.diagrams.subject import Subject
from femturing.domain import domain_from_grid
from femturing.errors import InputError
from femturing.fem.space import Space
from femturing.files import PathLike
from femturing.parallel import from_root, on_root
from femturing.results.folder import MESH, MODEL, reading
from femturing.results.load import read_model
from femturing.results.mesh_file import read_grid


def load_diagram(path: PathLike, *, comm: MPI.Comm | None = None) -> Diagram:
    """The diagram stored in the folder `path`, finished or not. Collective."""
    comm = MPI.COMM_WORLD if comm is None else comm
    folder = files.folder_of(path)
    manifest = from_root(comm, lambda: files.read_manifest(folder))
    with reading(folder / files.MANIFEST):
        if not manifest["progress"]["records"]:
            raise InputError(f"The diagram in {folder} has not stored a point.")
        identity, description = manifest["identity"], manifest["domain"]
        axis = Axis(identity["vary"], *map(float, identity["range"]))
        boundaries, degree = dict(identity["boundaries"]), identity["degree"]
        periodic = boundaries.pop("periodic")
        details = [manifest[key] for key in ("scaled", "near", "assembly")]
    model = read_model(folder / MODEL, comm)
    grid = on_root(comm, lambda: read_grid(folder / MESH))
    space = Space(domain_from_grid(grid, comm, description).with_periodic(periodic), degree)
    store = PointStore(Subject(model, space, axis, boundaries, *details), folder, identity)
    store.restore(manifest)
    with reading(folder / files.MANIFEST):
        return Diagram(store)
