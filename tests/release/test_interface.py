"""A program written against a release keeps working in every later one."""

import interface


def test_the_interface_is_the_promised_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    offered = interface.offered()
    assert sorted(interface.promised() - offered) == [], "These were promised to users."
    advice = "Hide these, or promise them for good: python tests/release/interface.py"
    assert sorted(offered - interface.promised()) == [], advice
