import numpy as np
import pytest

from femturing.core.errors import FemturingWarning
from femturing.domain.blocks import Block
from femturing.domain.cells import entities, vertex_set_labels
from femturing.domain.repair import repair


def test_each_repair_is_one_warning_and_names_survive():
    points = np.array(
        [[9, 9, 9], [0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0], [2, 0, 0], [5, 5, 5]], dtype=float
    )
    blocks = [
        Block("quadrilateral", np.array([[1, 2, 3, 4]]), ("square",)),
        Block("triangle", np.array([[2, 5, 4], [1, 2, 5]])),
        Block("triangle", np.array([[4, 5, 2]]), ("tip",)),
        Block("interval", np.array([[3, 1], [5, 6]]), ("wall",)),
    ]
    with pytest.warns(FemturingWarning) as caught:
        mesh = repair(points, blocks, "pond")
    words = ["no cell uses", "split", "zero size", "repeated", "stray"]
    assert all(word in str(w.message) for word, w in zip(words, caught, strict=True))
    assert mesh.points.shape == (5, 2)
    areas = {name: mesh.cell_measures()[cells].sum() for name, cells in mesh.regions.items()}
    assert areas == {"square": 1, "tip": 0.5}
    assert mesh.points[mesh.boundaries["wall"]].tolist() == [[[0, 0], [0, 1]]]


@pytest.mark.filterwarnings("ignore:.*split")
def test_a_concave_quadrilateral_is_cut_inside():
    points = np.array([[0, 0], [5, -1], [5, 1], [4, 0], [0, 1]], dtype=float)
    blocks = [
        Block("quadrilateral", np.array([[0, 1, 2, 3]])),
        Block("triangle", np.array([[0, 2, 4]])),
    ]
    assert repair(points, blocks, "dart").cell_measures().sum() == pytest.approx(4 + 2.5)


@pytest.mark.filterwarnings("ignore:.*split")
@pytest.mark.parametrize("seed", range(10))
def test_mixed_solids_split_into_matching_tetrahedra(seed):
    cube = [[x, y, z] for z in (0, 1) for y in (0, 1) for x in (0, 1)]
    points = np.array([*cube, [0.5, 0.5, 2], [2, 0, 0], [2, 1, 0]])
    number = np.random.default_rng(seed).permutation(len(points))
    blocks = [
        Block("hexahedron", number[None, :8]),
        Block("pyramid", number[None, [4, 5, 6, 7, 8]]),
        Block("prism", number[None, [1, 9, 5, 3, 10, 7]]),
        Block("quadrilateral", number[None, :4], ("floor",)),
    ]
    mesh = repair(points[np.argsort(number)], blocks, "house")
    assert mesh.cell_measures().sum() == pytest.approx(1 + 1 / 3 + 1 / 2)
    faces = mesh.cells[:, entities("tetrahedron", 2)].reshape(-1, 3)
    assert np.count_nonzero(np.bincount(vertex_set_labels(faces)) == 1) == 8 + 4 + 6
    assert len(mesh.boundaries["floor"]) == 2
