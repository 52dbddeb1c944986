"""A model as a JSON document in a folder, in this release's format or any earlier one."""
