"""Every link between the manual's pages leads somewhere, and the README leads to every page."""

import re

import pytest

from tests.support.broker import ROOT

README = ROOT / "README.md"
PAGES = [ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)


def links(page):
    """The file and anchor of each link that stays in the repository."""
    for path, anchor in re.findall(r"\]\(([^):#]*)(?:#([^)]*))?\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    """As GitHub makes them from headings."""
    summaries = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in summaries}


@pytest.mark.parametrize("page", [README, *PAGES], ids=lambda page: page.name)
def test_the_links_of_a_page_lead_somewhere(page):
    assert not [
        f"{target.relative_to(ROOT)}#{anchor}"
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]


def test_the_readme_leads_to_every_page():
    assert not set(PAGES) - {target for target, _ in links(README)}
