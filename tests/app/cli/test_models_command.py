import json

from femturing.model import catalogue, load_model


def test_the_list_has_every_preset_and_citation(femturing):
    listed = json.loads(femturing("models", "--json").stdout)["models"]
    presets = {entry["name"]: [model["preset"] for model in entry["presets"]] for entry in listed}
    assert presets == {name: list(models) for name, models in catalogue().items()}
    text = " ".join(femturing("models").stdout.split())
    for entry in listed:
        assert f"{entry['name']} {entry['citation']}" in text


def test_a_template_loads_as_its_model(femturing, tmp_path):
    file = tmp_path / "my [red] model.toml"
    file.write_text(femturing("models", "cross-diffusion:cold-spots", "--toml").stdout)
    assert load_model(file) == load_model("cross-diffusion:cold-spots")
    assert "∂u/∂t" in femturing("models", file).stdout


def test_a_misspelt_name_gets_the_nearest(femturing):
    done = femturing("models", "weak-alee")
    assert (done.returncode, done.stdout) == (2, "")
    assert "Did you mean 'weak-allee'" in done.stderr
