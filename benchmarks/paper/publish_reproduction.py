"""Writes the tables and figures of a full `tpmppo reproduce` into docs/reproduction.md.

python -m benchmarks.paper.publish_reproduction FOLDER

A table follows its marker: `<!-- NAME -->`, or `<!-- NAME in CELL -->`. The prose is left to you.
"""

import re
import shutil
import sys
from pathlib import Path

from testbed.experiments.reproduction.findings import read_findings
from testbed.experiments.reproduction.report import cell_tables, tables
from testbed.experiments.reproduction.studies import CELLS, FULL, studies

PAGE = Path(__file__).parents[2] / "docs" / "reproduction.md"
_MARKED_TABLE = re.compile(r"<!-- (.+) -->\n(?:\|.*\n)*")


def publish(folder: Path) -> None:
    cells = {cell: read_findings(studies(FULL, cell), folder / "results") for cell in CELLS}
    by_marker = tables(cells)
    for cell, findings in cells.items():
        by_marker |= {f"{name} in {cell}": table for name, table in cell_tables(findings).items()}
    text = PAGE.read_text(encoding="utf-8")
    PAGE.write_text(_MARKED_TABLE.sub(lambda m: f"<!-- {m[1]} -->\n{by_marker[m[1]]}\n", text), "utf-8")
    for figure in re.findall(r"\]\((figures/[\w-]+\.png)\)", text):
        shutil.copy(folder / figure, PAGE.parent / figure)


if __name__ == "__main__":
    publish(Path(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)
