"""Redo the published studies of the built-in models, claim by claim."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from pathlib import Path

import femturing.core.backend  # noqa: F401

from mpi4py import MPI

from femturing.app.papers.claims import Claim, Reproduction, choose_papers
from femturing.core.files import PathLike
from femturing.core.parallel import from_root, on_root


def reproduce(
    papers: str | Iterable[str] = "all",
    *,
    out: PathLike | None = None,
    quick: bool = False,
    progress: Callable[[str], None] | None = None,
    comm: MPI.Comm | None = None,
) -> Reproduction:
    """Compute what the papers claim, and write the table and the figures. Collective.

    A computation that fails becomes a row of the table; see `Reproduction.failed`.

    Args:
        papers: "all", or one or more names: a first author ("wei") or a model ("leslie-gower").
        out: The folder, by default runs/papers or runs/papers-quick. Finished runs in it are
            reused, so an interrupted reproduction goes on where it stopped.
        quick: Run smaller problems and skip the costliest claims. The table marks both.
        progress: Called on rank 0 with a line of text for each paper and each run.
        comm: The ranks to run on. The default is all.
    """
    chosen = choose_papers(papers)
    comm = MPI.COMM_WORLD if comm is None else comm
    quick = bool(quick)
    default = "runs/papers-quick" if quick else "runs/papers"

    # After the check of the names: these load DOLFINx.
    from femturing.app.papers.folder import open_folder, store_paper
    from femturing.app.papers.study import Study

    claims: list[Claim] = []
    figures: list[Path] = []
    with ExitStack() as stack:
        place = open_folder(default if out is None else out, quick)
        folder = from_root(comm, lambda: stack.enter_context(place))
        for paper in chosen:
            if progress is not None and comm.rank == 0:
                progress(f"{paper.name}: {paper.authors}")
            study = Study(folder / paper.name, quick, comm, progress)
            with study.part("The rest of the paper"):
                import_module(f"{__name__}.{paper.name}").reproduce(study)
            on_root(comm, partial(store_paper, study))
            claims += study.claims
            figures += study.figures
    return Reproduction(claims=claims, figures=figures, folder=folder, quick=quick)
