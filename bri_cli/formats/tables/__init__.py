"""The one table that text, sheets, Parquet and DataFrames yield, and how it is laid out for each use."""
