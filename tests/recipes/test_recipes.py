import re
import shutil

import pytest

from tests.recipes.page import PAGE, loaded_broker, performed, recipes


@pytest.fixture(scope="module")
def bootstrap(kafka_jars):
    if not (shutil.which("kcat") and shutil.which("jq")):
        pytest.skip("the recipes need kcat and jq")
    with loaded_broker() as bootstrap:
        yield bootstrap


@pytest.mark.parametrize("title", recipes())
def test_a_recipe_prints_what_the_page_shows(title, bootstrap):
    recipe = recipes()[title]
    assert performed(recipe, bootstrap) == recipe, "if the new output is right, run `python -m tests.recipes`"


def test_every_section_of_the_page_is_a_recipe_that_runs():
    assert list(recipes()) == re.findall(r"^## (.*)", PAGE.read_text(encoding="utf-8"), re.MULTILINE) != []
