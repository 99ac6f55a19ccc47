"""Which equilibrium a run starts from and an analysis is about."""

from collections.abc import Mapping, Sequence

import numpy as np

from femturing.core.errors import InputError, warn
from femturing.model import Model, normal_form
from femturing.model.validation import reals, table_of, within
from femturing.theory.equilibria import Equilibrium, converge, find_roots, tangents
from femturing.theory.kinetics import HANDLES, Kinetics
from femturing.theory.wellposed import kept_nonnegative

ADVICE = "with --near or an [equilibrium] table, or start a run from --initial."
MOST_LISTED = 12  # equilibria in a message
MOST_FACES = 8  # sets of absent species in which a continuum is searched


class NoPositiveEquilibrium(InputError):
    """No uniform steady state was found in which all the species coexist."""


def select_equilibrium(
    model: Model, near: Mapping[str, float] | None = None, at: Sequence[float] | None = None
) -> Equilibrium:
    """The equilibrium nearest to a guess, else the only positive one that is not a saddle.

    The guess is `near`, else the model's own; it may name only some species.
    `at=(x, y, z, t)` freezes coefficients that vary in space or time.
    """
    normal_form(model).require(HANDLES, "The selection of an equilibrium")
    kinetics = Kinetics(model, at)
    named = checked_guess(model, near) or model.equilibrium
    guess = np.array([named.get(name, np.nan) for name in model.species])
    roots, samples, complete = find_roots(kinetics)

    def coexists() -> bool:
        return bool(kinetics.coexist(np.vstack([roots, samples])).any())

    if (guess < 0).any() or not coexists():
        # Reactions such as FitzHugh-Nagumo's take a species below zero, declared or not.
        crossing = ~kept_nonnegative(kinetics, with_transport=False)
        if (crossing != kinetics.signed).any():
            kinetics.signed = crossing
            roots, samples, complete = find_roots(kinetics)

    if not coexists() and not (len(roots) + len(samples) and (near or (guess <= 0).any())):
        raise _no_positive(kinetics, roots, complete)
    if np.isnan(guess).all():
        if kinetics.coexist(samples).any():
            raise InputError(
                "The equilibria form a continuum, as when mass is conserved or nothing reacts."
                f" Pick one {ADVICE}"
            )
        return _only_choice(kinetics, roots[kinetics.coexist(roots)])
    chosen = _nearest(kinetics, roots, samples, guess)
    if not chosen.positive and not (guess <= 0).any():
        state = kinetics.describe(np.array(list(chosen.state.values())))
        warn(f"The equilibrium nearest to the guess is {state}, where a species is absent.")
    return chosen


def checked_guess(model: Model, near: object) -> dict[str, float]:
    with within("The guess"):
        return reals(table_of("species", model.species, near))


def _nearest(
    kinetics: Kinetics, roots: np.ndarray, samples: np.ndarray, guess: np.ndarray
) -> Equilibrium:
    if len(samples):
        point = _nearest_on_continuum(kinetics, samples, guess)
        if _distances(point, guess) < _distances(roots, guess).min(initial=np.inf):
            if not _is_determined(kinetics, point, guess):
                raise InputError(
                    "The equilibria form a continuum, and the guess fits many of them."
                    f" Name more species {ADVICE}"
                )
            return Equilibrium(kinetics, point)
    gaps = _distances(roots, guess)
    tied = roots[gaps <= gaps.min() * (1 + 1e-12)]
    if len(tied) == 1:
        return Equilibrium(kinetics, tied[0])
    return _only_choice(kinetics, tied, "are equally near the guess")


def _only_choice(kinetics: Kinetics, roots: np.ndarray, why: str = "could be meant") -> Equilibrium:
    choices = [Equilibrium(kinetics, root) for root in roots]
    fit = [each for each in choices if each.positive and each.kinetic_regime != "saddle"]
    if len(fit) == 1:
        return fit[0]
    problem = f"Several equilibria {why}"
    if all(each.positive for each in choices) and not fit:
        problem = "Every equilibrium that could be meant is a saddle"
    raise InputError(f"{problem}:{_listing(kinetics, roots)}\nPick one {ADVICE}")


def _no_positive(kinetics: Kinetics, roots: np.ndarray, complete: bool) -> NoPositiveEquilibrium:
    verdict = "The model has no" if complete else "A numerical search found no"
    problem = f"{verdict} positive equilibrium at these parameter values."
    if not len(roots):
        return NoPositiveEquilibrium(f"{problem} Change them, or start a run from --initial.")
    return NoPositiveEquilibrium(
        f"{problem} In these a species is absent:{_listing(kinetics, roots)}\n"
        "Change the parameters, pick one of these with --near, or start a run from --initial."
    )


def _listing(kinetics: Kinetics, roots: np.ndarray) -> str:
    lines = [
        f"\n  {kinetics.describe(root)}  ({Equilibrium(kinetics, root).regime})"
        for root in roots[:MOST_LISTED]
    ]
    more = len(roots) - MOST_LISTED
    return "".join(lines) + (f"\n  and {more} more" if more > 0 else "")


def _distances(states: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Euclidean distances over the species that the guess names; it has NaN for the others."""
    return np.linalg.norm((states - guess)[..., ~np.isnan(guess)], axis=-1)


def _nearest_on_continuum(kinetics: Kinetics, samples: np.ndarray, guess: np.ndarray) -> np.ndarray:
    starts = samples[np.argsort(_distances(samples, guess), kind="stable")]
    # The nearest sample of each face, since sliding never leaves a face.
    starts = starts[np.sort(np.unique(starts == 0, axis=0, return_index=True)[1])[:MOST_FACES]]
    direct = converge(kinetics, np.where(np.isnan(guess), starts, guess))
    starts = np.vstack([direct[kinetics.is_root(direct)][:2], starts])
    ends = np.array([_slide(kinetics, start, guess) for start in starts])
    gaps = _distances(ends, guess)
    tied = ends[gaps <= gaps.min() + 1e-14 * np.nanmax(np.abs(guess))]
    return tied[np.argmax(np.count_nonzero(tied, axis=1))]


def _is_determined(kinetics: Kinetics, state: np.ndarray, guess: np.ndarray) -> bool:
    """Whether every move along the continuum changes a species that the guess names."""
    moves = tangents(kinetics, state)
    return not moves.size or np.linalg.matrix_rank(moves[~np.isnan(guess)], 1e-12) == moves.shape[1]


def _slide(kinetics: Kinetics, state: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Step along the tangents towards the guess, and fall back onto the continuum."""
    named = ~np.isnan(guess)
    for _ in range(50):  # at most; it stops once no step gains
        directions = tangents(kinetics, state)
        step = directions @ np.linalg.lstsq(directions[named], (guess - state)[named])[0]
        if (np.abs(step) <= 1e-14 * np.abs(state)).all():
            break
        trials = state + 0.5 ** np.arange(12)[:, None] * step  # a line search
        trials = converge(kinetics, trials[((trials >= 0) | kinetics.signed).all(axis=1)])
        trials = trials[kinetics.is_root(trials)]
        gaps = _distances(trials, guess)
        if not len(trials) or gaps.min() >= _distances(state, guess):
            break
        state = trials[np.argmin(gaps)]
    return state
