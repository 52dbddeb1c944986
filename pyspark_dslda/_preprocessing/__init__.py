"""From a table as it was read to the features and labels of a fit."""
