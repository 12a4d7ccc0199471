"""Print the frontier's tables, write them into docs/benchmarks.md, and draw docs/frontier.png."""

from __future__ import annotations

import argparse
import re
from pathlib import Path

import figure
import record
import tables
from points import check_same_data

PAGE = Path(__file__).resolve().parents[2] / "docs" / "benchmarks.md"
# The page marks each table's place with the name of its function in tables.py.
PLACE = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def main() -> None:
    """Refresh the page and its figure from the record."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=record.RESULTS, help="the record's folder")
    parser.add_argument("--output", type=Path, default=PAGE, help="the page to write; the figure goes beside it")
    args = parser.parse_args()
    rows = record.read(args.results)
    if not rows:
        parser.error(f"There are no results in {args.results}. Make them with run.py.")
    check_same_data(rows)

    def fill(place: re.Match[str]) -> str:
        text = getattr(tables, place[2])(rows)
        print(f"{place[2]}\n\n{text}\n")
        return f"{place[1]}\n{text}\n\n{place[3]}"

    args.output.write_text(PLACE.sub(fill, PAGE.read_text(encoding="utf-8")), encoding="utf-8")
    figure.draw(rows, args.output.with_name("frontier.png"))


if __name__ == "__main__":
    main()
