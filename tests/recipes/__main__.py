"""Write the real output into docs/recipes.md: `python -m tests.recipes [WORDS OF A TITLE]`."""

import sys

from tests.recipes.page import PAGE, loaded_broker, performed, recipes

with loaded_broker() as bootstrap:
    for title, recipe in recipes().items():
        if " ".join(sys.argv[1:]).lower() in title.lower():
            print(title)
            text = performed(recipe, bootstrap)
            PAGE.write_text(PAGE.read_text(encoding="utf-8").replace(recipe, text), encoding="utf-8")
