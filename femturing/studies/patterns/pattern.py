"""What a pattern is called, and its measures."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

KINDS = (
    "uniform",
    "extinct",
    "hot-spots",
    "cold-spots",
    "stripes",
    "mixed",
    "oscillating",
    "waves",
)


@dataclass(frozen=True)
class Pattern:
    """The class and the measures of one species' pattern."""

    kind: str
    """uniform, extinct, hot-spots, cold-spots, stripes, mixed, oscillating or waves."""
    wavelength: float | None = None
    """The dominant one, or None if the field is flat."""
    spots: int = 0
    """On a line, the peaks. One that the boundary cuts counts as one."""
    settled: bool | None = None
    """None if only one state was seen."""

    def to_dict(self) -> dict[str, Any]:
        """The measures in JSON's types, with `kind` under the key "class"."""
        return {
            "class": self.kind,
            "wavelength": self.wavelength,
            "spots": self.spots,
            "settled": self.settled,
        }

    def __str__(self) -> str:
        parts = [self.kind]
        if self.wavelength is not None:
            parts.append(f"wavelength {self.wavelength:.4g}")
        if self.spots:
            parts.append(f"{self.spots:,} spot{'s' * (self.spots > 1)}")
        if self.settled is not None:
            parts.append("settled" if self.settled else "still changing")
        return ", ".join(parts)


def read_pattern(entries: Mapping[str, Any]) -> Pattern:
    """The inverse of `Pattern.to_dict`."""
    kind, wavelength, spots, settled = (
        entries[key] for key in ("class", "wavelength", "spots", "settled")
    )
    if kind not in KINDS or not isinstance(spots, int) or not isinstance(settled, bool | None):
        raise ValueError(f"{dict(entries)} is not a pattern")
    return Pattern(kind, None if wavelength is None else float(wavelength), spots, settled)
