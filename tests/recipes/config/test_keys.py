import pytest

from torch_fw.cli import main
from torch_fw.recipes.config import Config, flatten, load_config
from torch_fw.recipes.config.keys import without_effect
from torch_fw.recipes.config.loading import shipped_recipes
from torch_fw.recipes.config.schema import KEYS


def test_keys_prints_every_key_with_its_value_and_meaning(says):
    assert KEYS.keys() == flatten(Config()).keys()
    read, unread = says("keys", "text_gpt", "model.layers=7").split("Not read by this run:")
    assert ["model.layers=7", *KEYS["model.layers"]["meaning"].split()] in [
        line.split() for line in read.splitlines()
    ]
    assert "\nmodel.channels=[32, 64]" in unread


def test_help_lists_the_recipes(capsys):
    with pytest.raises(SystemExit):
        main(["train", "--help"])
    starts = {line.split()[0] for line in capsys.readouterr().out.splitlines() if line.strip()}
    assert starts >= shipped_recipes().keys()


@pytest.mark.parametrize("name", shipped_recipes())
def test_no_shipped_recipe_sets_a_key_in_vain(name):
    assert without_effect(load_config(name, ["data.root=here"] * (name != "digits"))) == []


def test_keys_without_effect_are_named_with_the_reason():
    overrides = ["data.image_size=16", "model.channels=[8]", "model.layers=1", "optimizer.momentum=0.5"]
    assert without_effect(load_config("digits", overrides)) == [
        "No effect with data.name=digits: data.image_size",
        "No effect with model.name=mlp: model.channels, model.layers",
        "No effect with optimizer.name=adam_fw: optimizer.momentum",
    ]
