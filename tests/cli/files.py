"""Files for the commands to read."""

import csv
import json
from pathlib import Path


def csv_file(rows, name="rows.csv", **dialect):
    with Path(name).open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0], **dialect)
        writer.writeheader()
        writer.writerows(rows)
    return name


def json_file(document, name="document.json"):
    Path(name).write_text(json.dumps(document))
    return name
