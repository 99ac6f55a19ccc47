"""Spectra of a model on a domain: the modes of the Laplacian, and of a linearisation."""

import femturing.backend  # noqa: F401
