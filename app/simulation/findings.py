"""What one experiment found, and its files."""

import csv
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

Cell = str | bool | int | float | None
Row = dict[str, Cell]


@dataclass(frozen=True)
class Findings:
    title: str
    rows: list[Row]  # all with the same keys
    notes: list[str]
    figure: Figure

    def save(self, folder: Path, name: str) -> None:
        """Write NAME.csv and NAME.png."""
        with (folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(self.rows[0]))
            writer.writeheader()
            for row in self.rows:
                writer.writerow({k: round(v, 6) if isinstance(v, float) else v for k, v in row.items()})
        self.figure.savefig(folder / f"{name}.png", dpi=110)
