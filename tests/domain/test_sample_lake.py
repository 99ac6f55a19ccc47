from pathlib import Path

import femturing as ft

LAKE = Path(__file__).parents[2] / "meshes/lake.geo"


def test_the_packaged_lake_is_the_one_in_meshes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lake").mkdir()  # as `--out lake` leaves
    packaged, drawn = (ft.load_domain(source, mesh_size=2) for source in ("lake", LAKE))
    assert (packaged.vertices, packaged.measure) == (drawn.vertices, drawn.measure)
