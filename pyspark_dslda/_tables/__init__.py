"""A user's table in; a DataFrame of features and labels out."""
