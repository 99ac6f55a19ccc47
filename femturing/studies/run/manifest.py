"""To be removed once the papers import `read_manifest` from folder.py."""

from femturing.studies.run.folder import read_manifest

__all__ = ["read_manifest"]
