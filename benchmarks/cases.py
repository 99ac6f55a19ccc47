"""The benchmark cases."""

from dataclasses import dataclass

LAKE = "lake"


@dataclass(frozen=True)
class Case:
    model: str
    domain: str
    mesh_size: float
    formed: float
    """When the pattern has just formed. Accuracy is judged then."""
    until: float

    @property
    def sides(self) -> list[float]:
        """Of a rectangle or a box; none for an unstructured mesh."""
        shape, _, size = self.domain.partition(":")
        return [float(side) for side in size.split("x")] if shape in ("rectangle", "box") else []


CASES = {
    "leslie-gower": Case("leslie-gower:mixed", "rectangle:200x200", 1, 1200, 30000),
    "cross-diffusion": Case("cross-diffusion:hot-spots", "rectangle:30x30", 0.125, 1150, 4000),
    "lake": Case("weak-allee:hot-spots", LAKE, 0.093, 100, 500),
    "spiral": Case("weak-allee:spiral", "rectangle:400x400", 2, 200, 1500),
    "box": Case("weak-allee:hot-spots", "box:8x8x8", 0.2, 100, 500),
}
