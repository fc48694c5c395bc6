"""CSV and Parquet files as source and sink."""
