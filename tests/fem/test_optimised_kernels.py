"""The other tests compile with little optimisation; users do not."""

import json

import pytest

import femturing as ft


def test_fully_optimised_kernels_give_the_same_run(femturing, monkeypatch):
    plain = ft.simulate("cross-diffusion", "disk:6", mesh_size=0.25, until=30)
    monkeypatch.delenv("FEMTURING_CFLAGS")
    options = ["--domain", "disk:6", "--mesh-size", 0.25, "--until", 30]
    optimised = json.loads(femturing("run", "cross-diffusion", *options, "--json").stdout)
    for name, statistics in plain.to_dict()["species"].items():
        assert optimised["species"][name] == pytest.approx(statistics, rel=1e-3)
