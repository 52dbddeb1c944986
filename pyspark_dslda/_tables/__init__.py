"""Fitting a model on a raw table, and scoring or monitoring one. Every interface comes here."""
