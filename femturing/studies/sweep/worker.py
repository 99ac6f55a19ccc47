"""Run one case on this rank alone, and store what became of it."""

import gc
import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from femturing.core.errors import ComputationError, FemturingError, FemturingWarning, InputError
from femturing.model import Model
from femturing.plots.thumbnail import save_thumbnail
from femturing.studies.run import Run, space_of, state_of
from femturing.studies.run.simulation import simulate
from femturing.studies.sweep import folder as files
from femturing.studies.sweep.case import FAILED, Case
from femturing.studies.sweep.plan import Plan
from femturing.theory import check_diffusion, select_equilibrium


@contextmanager
def collecting_new_objects() -> Iterator[None]:
    """Keep the libraries' objects out of the collection after each case, which they would slow."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


@dataclass(frozen=True)
class Worker:
    plan: Plan
    folder: Path
    keep_runs: bool
    time_limit: float | None
    interrupted: Callable[[], bool]

    def complete(self, case: Case) -> bool:
        """Return False, and leave the case pending, if the sweep is interrupted."""
        if self.interrupted():
            return False
        began = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FemturingWarning)
            found, run = self._attempt(case)
        if self.interrupted():
            return False
        picture = files.case_file(self.folder, case.number, ".png")
        if run is None:
            picture.unlink(missing_ok=True)
        else:
            _draw(run, picture)
        notes = [str(w.message) for w in caught if issubclass(w.category, FemturingWarning)]
        found |= {
            "notes": [*dict.fromkeys(notes)],
            "seconds": round(time.perf_counter() - began, 3),
        }
        files.write_case(self.folder, replace(case, **found))
        del run
        gc.collect()  # Cycles that look small to Python hold meshes, communicators and images.
        return True

    def _attempt(self, case: Case) -> tuple[dict[str, Any], Run | None]:
        plan = self.plan
        deadline = time.monotonic() + (self.time_limit or math.inf)

        def watch(t: float, _end: float | None) -> None:
            if self.interrupted():
                raise ComputationError("The sweep was interrupted.")
            if time.monotonic() > deadline:
                raise ComputationError(
                    f"The time limit of {self.time_limit:g} s ran out at t = {t:.6g}."
                )

        found: dict[str, Any] = {}
        try:
            model = plan.model.with_parameters(case.parameters)
            found |= _prediction(model, plan.settings.near)
            run = simulate(
                model,
                plan.domain(case.domain),
                seed=case.seed,
                out=files.run_folder(self.folder, case.number) if self.keep_runs else None,
                overwrite=True,
                progress=watch,
                **plan.options,
            )
            return found | _outcome(run), run
        except Exception as error:
            if isinstance(error, ComputationError) and error.run is not None:
                return found | _outcome(error.run), error.run
            kind = "" if isinstance(error, FemturingError) else f"{type(error).__name__}: "
            return found | {"status": FAILED, "message": f"{kind}{error}"}, None


def _prediction(model: Model, near: dict[str, float] | None) -> dict[str, Any]:
    if model.habitat or model.equations.depends_on_space or model.equations.depends_on_time:
        return {}
    try:
        equilibrium = select_equilibrium(model, near)
        check_diffusion(model, list(equilibrium.state.values()), [(0, 0, 0)])
    except InputError as error:
        return {"regime": "none"} if "no positive equilibrium" in str(error) else {}
    fastest = equilibrium.fastest
    return {"regime": equilibrium.regime, "predicted_wavelength": fastest and fastest.wavelength}


def _outcome(run: Run) -> dict[str, Any]:
    species = {name: asdict(statistics) for name, statistics in run.species.items()}
    found = {"status": run.status, "message": run.message, "t": run.t, "species": species}
    if run.status == FAILED:
        return found
    pattern = run.pattern
    return found | {
        "pattern": pattern.kind,
        "wavelength": pattern.wavelength,
        "spots": pattern.spots,
        "settled": pattern.settled,
    }


def _draw(run: Run, path: Path) -> None:
    submesh, values = space_of(run).submesh(), space_of(run).gather(state_of(run))
    assert submesh is not None and values is not None
    first_size = abs(run.series[f"{run.model.species[0]}_max"][0])
    save_thumbnail(submesh, values[:, 0], first_size, path)
