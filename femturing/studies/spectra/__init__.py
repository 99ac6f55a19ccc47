"""Spectra of a model on a domain: the modes of the Laplacian, and of a linearisation."""

import femturing.core.backend  # noqa: F401
