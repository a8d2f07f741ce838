"""File formats other than delimited text, workbooks, Stata and Parquet: a file for each."""
