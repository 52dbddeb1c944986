"""Raw tables on Spark: their rows, their files, and the stages that read them."""
