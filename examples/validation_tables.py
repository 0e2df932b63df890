"""Rewrites the tables in examples/results/ from the studies' output folders. A study with no folder is left as it is.

Each table stands after a comment such as <!-- table: pms ; coverage ; A2 ; method -->. It names the study, the
measures, a pattern that "scenario method parameter" must contain, and what runs across the columns.

python examples/validation_tables.py results
"""

import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd

PAGES = sorted((Path(__file__).parent / "results").glob("*.md"))
KEYS = ["scenario", "method", "parameter"]


def cell(value: float, error: float, published: float, gap: float) -> str:
    if np.isnan(value):
        return ""
    decimals = int(np.clip(-np.floor(np.log10(error)), 1, 4)) if error > 0 else 1
    text = f"{value:.{decimals}f} ±{error:.{decimals}f}" + ("" if np.isnan(published) else f" ({published:g})")
    return f"**{text}**" if abs(gap) > 3 else text


def table(folder: Path, measures: list[str], pattern: str, across: str) -> str:
    summary, parts = pd.read_csv(folder / "summary.csv"), []
    summary = summary[summary[KEYS].agg(" ".join, axis=1).str.contains(pattern)]
    for measure in measures:
        part = summary[KEYS].assign(measure=measure, value=summary[measure], error=summary[f"{measure}_mcse"])
        if (folder / "published.csv").exists():
            part = part.merge(pd.read_csv(folder / "published.csv")[[*KEYS, "measure", "published", "gap"]], how="left")
        parts.append(part.reindex(columns=[*KEYS, "measure", "value", "error", "published", "gap"]))
    long = pd.concat(parts, ignore_index=True)
    long["cell"] = [cell(*row) for row in long[["value", "error", "published", "gap"]].to_numpy()]
    down = [key for key in [*KEYS, "measure"] if key != across and long[key].nunique() > 1]
    wide = (
        long.pivot_table("cell", down, across, aggfunc="first", sort=False)
        .fillna("")[long[across].unique()]
        .reset_index()
    )
    return "".join(f"| {' | '.join(row)} |\n" for row in [wide.columns, ["---"] * wide.shape[1], *wide.to_numpy()])


def main(results: Path) -> None:
    def replace(match: re.Match[str]) -> str:
        study, measures, pattern, across = match[2].split(" ; ")
        if not (results / study).is_dir():
            return match[0]
        return f"{match[1]}\n\n{table(results / study, measures.split(), pattern, across)}"

    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        page.write_text(re.sub(r"(<!-- table: (.*?) -->)\n(?:\n(?:\|.*\n)+)?", replace, text), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
