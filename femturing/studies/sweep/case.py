"""One point of a sweep, and what became of it."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

PENDING, FAILED = "pending", "failed"
ENDED = ("finished", "steady")


@dataclass(frozen=True, kw_only=True)
class Case:
    """What is not known, or does not apply, is None."""

    number: int
    parameters: dict[str, float]
    """The varied ones only."""
    seed: int
    domain: str
    status: str = PENDING
    """"finished", "steady", "failed" or "pending"."""
    message: str = ""
    """Why it failed."""
    regime: str | None = None
    """What linear theory predicts; "none" where there is no positive equilibrium."""
    predicted_wavelength: float | None = None
    pattern: str | None = None
    """The class of the simulated pattern."""
    wavelength: float | None = None
    spots: int | None = None
    settled: bool | None = None
    t: float | None = None
    species: dict[str, dict[str, float | None]] = field(default_factory=dict)
    """Each species' mean, std, min and max at time `t`."""
    seconds: float | None = None
    notes: list[str] = field(default_factory=list)
    picture: Path | None = None
    """A small PNG of the first species at time `t`."""
    folder: Path | None = None
    """The run folder, if the sweep keeps them."""

    @property
    def outcome(self) -> str:
        """The pattern's class, or else the status."""
        return self.pattern or self.status

    def to_dict(self) -> dict[str, Any]:
        """The attributes in JSON's types."""
        return {k: str(v) if isinstance(v, Path) else v for k, v in asdict(self).items()}
