"""Measure and classify a field."""

import femturing.core.backend  # noqa: F401

from femturing.studies.patterns.measure import measure_pattern
from femturing.studies.patterns.pattern import Pattern

__all__ = ["Pattern", "measure_pattern"]
