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


def test_a_command_defers_parts_of_numpy_that_still_work_and_leaves_the_collector_on():
    script = """
import gc, sys
from femturing.core.importing import importing, run_as_command
run_as_command()
with importing():
    import scipy.sparse
assert gc.isenabled() and gc.get_freeze_count()
assert not [name for name in sys.modules if name.startswith(("numpy.f2py.", "numpy.testing."))]
from numpy.testing import assert_equal
assert_equal(1, 1)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("enabled", [True, False])
def test_a_library_import_leaves_the_collector_as_it_was(enabled):
    script = f"""
import gc, femturing
gc.enable() if {enabled} else gc.disable()
frozen = gc.get_freeze_count()
femturing.Model
assert (gc.isenabled(), gc.get_freeze_count()) == ({enabled}, frozen)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
