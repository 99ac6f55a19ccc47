"""What a run stores, and reading it back."""

import femturing.core.backend  # noqa: F401

from femturing.studies.run.folder import claim_folder
from femturing.studies.run.load import load_run
from femturing.studies.run.recorder import Recorder
from femturing.studies.run.result import Run, space_of, state_of
from femturing.studies.run.series import Statistics

__all__ = ["Recorder", "Run", "Statistics", "claim_folder", "load_run", "space_of", "state_of"]
