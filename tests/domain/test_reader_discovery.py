"""A reader is one file, and costs nothing until a file needs it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from femturing.core.errors import InputError
from femturing.domain import load_domain, mesh_data_of, readers

EXAMPLE = Path(__file__).parents[1] / "examples" / "reader_2dm.py"
POND = """MESH2D
E3T 1 1 2 3 1
E3T 2 1 3 7 2
ND 1 0 0 -1.5
ND 2 4 0 -2
ND 3 4 3 -2
ND 7 0 1 -1
"""
LIBRARIES_LOADED = """
import sys
from femturing.domain import load_domain
for source in sys.argv[1:]:
    load_domain(source)
    print(*sorted({"PIL", "contourpy", "gmsh", "h5py", "pyproj", "shapely"} & sys.modules.keys()))
"""


def test_a_new_reader_is_one_file(tmp_path, monkeypatch, request):
    (pond := tmp_path / "pond.2dm").write_text(POND)
    with pytest.raises(InputError, match="none of the known formats"):
        load_domain(pond)
    shutil.copy(EXAMPLE, tmp_path)
    monkeypatch.setattr(readers, "__path__", [*readers.__path__, str(tmp_path)])
    request.addfinalizer(lambda: sys.modules.pop(f"{readers.__name__}.{EXAMPLE.stem}", None))
    mesh = mesh_data_of(load_domain(pond))
    areas = {name: mesh.cell_measures()[cells].sum() for name, cells in mesh.regions.items()}
    assert areas == pytest.approx({"1": 6, "2": 2})
    pond.write_text(POND.replace("ND 7", "ND 8"))
    with pytest.raises(InputError, match=r"pond\.2dm.*missing nodes"):
        load_domain(pond)


def test_no_two_formats_have_one_priority():
    priorities = [each.priority for each in readers.formats()]
    assert len(set(priorities)) == len(priorities)


def test_libraries_load_only_for_the_files_that_need_them(tmp_path):
    (tmp_path / "a.off").write_text("OFF\n3 1 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1 2\n")
    (tmp_path / "a.csv").write_text("0,0\n1,0\n0,1\n")
    command = [sys.executable, "-c", LIBRARIES_LOADED, "disk:1", "a.off", "a.csv"]
    done = subprocess.run(
        command, cwd=tmp_path, env=dict(os.environ), capture_output=True, text=True, check=True
    )
    assert done.stdout.splitlines() == ["", "", "shapely"]
