"""Parquet files, of which only the wanted columns are read."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from bayes_spfa._data.files.table import Column, Request, Table
from bayes_spfa._data.labels import tidy


def read_parquet(path: Path, name: str, request: Request) -> Table:
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as file:
        stored, n_rows = file.schema_arrow.names, file.metadata.num_rows
        header = [tidy(column) for column in stored]
        columns = {}
        # pandas stores a RangeIndex as its name and ends alone
        for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", ()):
            if isinstance(index, dict) and index["name"] is not None and tidy(index["name"]) not in header:
                labels = range(index["start"], index["stop"], index["step"])
                if len(labels) == n_rows:
                    columns[len(header)] = Column.from_series(pd.Series(labels))
                    header.append(tidy(index["name"]))
        chosen = set(request.choose(header, name))
        for k, column in enumerate(stored):
            if header[k] in chosen:
                values = file.read([column], use_threads=False).column(stored[:k].count(column))
                rows = np.flatnonzero(np.array(values.is_valid())).astype(np.int32)
                dense = Column.from_series(values.drop_null().to_pandas())  # NaN is a value to Parquet
                columns[k] = Column(rows[dense.rows], dense.values)
    return Table(name, header, n_rows, columns.__getitem__, lambda row: f"row {row + 1}")
