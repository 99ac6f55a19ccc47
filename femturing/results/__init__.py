"""What a run stores, and reading it back."""

import femturing.backend  # noqa: F401

from femturing.results.folder import claim_folder
from femturing.results.load import load_run
from femturing.results.recorder import Recorder
from femturing.results.run import Run, space_of, state_of
from femturing.results.series import Statistics

__all__ = ["Recorder", "Run", "Statistics", "claim_folder", "load_run", "space_of", "state_of"]
