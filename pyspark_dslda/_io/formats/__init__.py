"""Finding, reading and writing the files that hold a table."""
