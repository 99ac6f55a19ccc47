"""Measure and classify a field."""

import femturing.backend  # noqa: F401

from femturing.patterns.measure import measure_pattern
from femturing.patterns.pattern import Pattern

__all__ = ["Pattern", "measure_pattern"]
