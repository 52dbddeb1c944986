"""A model as a JSON document, in the format of this release or of any earlier one."""
