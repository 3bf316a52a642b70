"""Writes the results into docs/performance.md, each table between a pair of markers that name it."""

import re

from benchmarks import report
from benchmarks.jobs import MAIN
from benchmarks.results import Results
from tests.support.broker import ROOT

PAGE = ROOT / "docs" / "performance.md"
CHART = PAGE.with_suffix(".svg")


def publish(results: Results) -> None:
    PAGE.write_text(filled(PAGE.read_text(encoding="utf-8"), results), encoding="utf-8")
    if _has_chart(results):
        from benchmarks.chart import draw

        draw(results, CHART)


def filled(page: str, results: Results) -> str:
    sections = report.tables(results)
    sections["machine"] = results.machine and f"Measured on {results.machine}."
    sections["chart"] = _has_chart(results) and f"![Speed and peak memory of each program]({CHART.name})"
    for name, section in sections.items():
        marked = f"<!-- {name} -->\n\n{section or 'Not measured.'}\n\n<!-- /{name} -->"
        page, found = re.subn(f"<!-- {name} -->.*?<!-- /{name} -->", marked, page, flags=re.DOTALL)
        if not found:
            raise SystemExit(f"{PAGE} lacks the markers for {name}")
    return page


def _has_chart(results: Results) -> bool:
    return any(f"{job}/kreservoir" in results for job in MAIN)
