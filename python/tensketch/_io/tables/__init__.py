"""Tables of labels: delimited text, Parquet and workbooks."""
