import subprocess
import sys

import pytest

import femturing
from femturing.app.cli import COMMANDS


def test_the_package_and_its_help_load_nothing_heavy():
    script = f"""
import sys, femturing.app.cli
for args in [[], *([name] for name in {list(COMMANDS)})]:
    sys.argv = ["femturing", *args, "--help"]
    assert femturing.app.cli.main() == 0
print(sorted({{"dolfinx", "sympy", "mpi4py", "matplotlib"}} & set(sys.modules)))
"""
    lines = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    assert lines[-1] == "[]"


@pytest.mark.parametrize("name", femturing.__all__)
def test_every_export_resolves(name):
    assert getattr(femturing, name).__name__ == name


def test_an_unknown_name_is_an_attribute_error():
    assert not hasattr(femturing, "simulat")
