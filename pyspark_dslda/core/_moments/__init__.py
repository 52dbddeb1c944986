"""Rows in; class means and the pooled covariance out."""
