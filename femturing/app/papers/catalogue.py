"""The papers, by first author and by the name of their built-in model."""

from collections.abc import Iterable
from dataclasses import dataclass

from femturing.core.errors import InputError, unknown


@dataclass(frozen=True)
class Paper:
    name: str
    """Also the module in this package that has its `reproduce(study)`."""
    model: str
    authors: str


PAPERS = {
    paper.name: paper
    for paper in (
        Paper("wei", "leslie-gower", "Wei, Wang and Yuan"),
        Paper("sun", "quadratic-mortality", "Sun, Li, Jin, Zhang and Zhou"),
        Paper("li", "double-allee", "Li and Li"),
        Paper("cai", "weak-allee", "Cai, Banerjee, Kang and Wang"),
        Paper("shao", "cross-diffusion", "Shao, Meng and Xu"),
    )
}


def choose_papers(names: str | Iterable[str]) -> list[Paper]:
    known = {name: [paper] for paper in PAPERS.values() for name in (paper.name, paper.model)}
    known["all"] = list(PAPERS.values())
    chosen = []
    for name in names if isinstance(names, Iterable) and not isinstance(names, str) else [names]:
        if str(name).lower() not in known:
            raise unknown("paper", str(name), known)
        chosen += known[name.lower()]
    if not chosen:
        raise InputError(f"Name at least one paper: {', '.join(known)}.")
    return list(dict.fromkeys(chosen))
