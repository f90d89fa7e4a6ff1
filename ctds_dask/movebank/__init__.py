"""A local Parquet archive of a Movebank study, kept current."""
