"""Reading and writing files, wherever they are, and a table as it was read."""
