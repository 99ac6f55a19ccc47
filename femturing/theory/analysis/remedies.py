"""The changes to one diffusion coefficient that would give a stable state a Turing instability."""

from dataclasses import dataclass

import numpy as np

from femturing.theory.dispersion import Dispersion


@dataclass(frozen=True)
class Remedy:
    """The entry (row, column) of the diffusion matrix must go from `value` past `needed`."""

    row: str
    column: str
    value: float
    needed: float

    def __str__(self) -> str:
        what = f"the diffusion coefficient of {self.row}"
        if self.row != self.column:
            what = f"the cross-diffusion of {self.row} down the gradient of {self.column}"
        verb, side = ("raise", "above") if self.needed > self.value else ("lower", "below")
        return f"{verb} {what} from {self.value:.6g} to {side} {self.needed:.6g}"


def find_remedies(dispersion: Dispersion, names: tuple[str, ...]) -> tuple[Remedy, ...]:
    """Changes to the coefficients that the model has; failing those, new cross-diffusion."""
    transport = dispersion.transport
    if not transport.any():
        return ()
    rates, spreads = (np.abs(m[m != 0]) for m in (dispersion.jacobian, transport))
    k2 = np.geomspace(1e-5 * rates.min() / spreads.max(), 1e5 * rates.max() / spreads.min(), 400)
    present = (transport != 0) | np.eye(len(names), dtype=bool)
    coarse = _leverage(dispersion, k2)
    for entries in (present, ~present):
        found = [
            Remedy(names[i], names[j], float(transport[i, j]), needed)
            for i, j in np.argwhere(entries)
            for sign in (1, -1)
            if (needed := _onset(dispersion, k2, coarse, (i, j), sign)) is not None
        ]
        if found:
            return tuple(found)
    return ()


def _leverage(dispersion: Dispersion, k2: np.ndarray) -> np.ndarray:
    """For each k² and entry of D, 1 over the change in it that makes J - k² D singular.

    The determinant is linear in each entry, so this is exact.
    """
    scaled = dispersion.jacobian / k2[:, None, None] - dispersion.transport
    return np.linalg.pinv(scaled, rcond=0).transpose(0, 2, 1)


def _onset(
    dispersion: Dispersion, k2: np.ndarray, coarse: np.ndarray, entry: tuple[int, int], sign: int
) -> float | None:
    leverage = sign * coarse[:, *entry]
    best = int(np.argmax(leverage))
    if leverage[best] <= max(0, leverage[0], leverage[-1]) * (1 + 1e-9):
        return None
    for _ in range(4):
        k2 = np.geomspace(k2[max(best - 1, 0)], k2[min(best + 1, len(k2) - 1)], 21)
        leverage = sign * _leverage(dispersion, k2)[:, *entry]
        best = int(np.argmax(leverage))
    if leverage[best] <= 0:
        return None
    changed = dispersion.transport.copy()
    changed[entry] += sign / leverage[best]
    # Rounding can fake a leverage, so check that a band does open and diffusion stays forward.
    beyond = changed + 1e-4 * (changed - dispersion.transport)
    opens = Dispersion(dispersion.jacobian, beyond).growth(k2[best]) > 0
    plausible = np.abs(changed).max() < 1e12 * np.abs(dispersion.transport).max()
    forward = np.linalg.eigvals(changed).real.min() >= 0
    return float(changed[entry]) if opens and plausible and forward else None
