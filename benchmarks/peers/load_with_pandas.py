"""Loads a CSV file into a table with a unique index, and prints the seconds and rows: load_with_pandas.py CSV URL.

A URL that is a plain path is opened with the sqlite3 module, for which pandas has a quicker way than SQLAlchemy.
"""

import sqlite3
import sys
import time

import pandas as pd
import sqlalchemy

if __name__ == "__main__":
    path, url = sys.argv[1:]
    direct = "://" not in url
    db = sqlite3.connect(url) if direct else sqlalchemy.create_engine(url).connect()
    execute = db.execute if direct else db.exec_driver_sql

    began = time.perf_counter()
    frame = pd.read_csv(path, dtype={"patient_id": str})
    frame.head(0).to_sql("baselines", db, index=False)
    execute("CREATE UNIQUE INDEX by_patient ON baselines (patient_id)")
    frame.to_sql("baselines", db, index=False, if_exists="append", chunksize=20_000)
    db.commit()
    print(time.perf_counter() - began, execute("SELECT count(*) FROM baselines").fetchone()[0])
