# cv.glmnet on the arrays that peers.py wrote: Rscript glmnet.R FOLDER ROWS TEST_ROWS FEATURES
suppressMessages(library(glmnet))
args <- commandArgs(trailingOnly = TRUE)
sizes <- as.integer(args[2:4])
numbers <- function(name, count) readBin(file.path(args[1], name), "double", count)
x <- matrix(numbers("x", sizes[1] * sizes[3]), sizes[1], byrow = TRUE)
test <- matrix(numbers("test", sizes[2] * sizes[3]), sizes[2], byrow = TRUE)
y <- factor(numbers("y", sizes[1]))
two <- nlevels(y) == 2

set.seed(0)
folds <- integer(length(y))  # by class, or a fold could lack a rare one
folds[order(y, runif(length(y)))] <- rep_len(1:5, length(y))
seconds <- system.time(fit <- suppressWarnings(cv.glmnet(
  x, y, foldid = folds, family = if (two) "binomial" else "multinomial",
  type.multinomial = "grouped"
)))[["elapsed"]]

chances <- drop(predict(fit, test, s = "lambda.min", type = "response"))
if (two) chances <- cbind(1 - chances, chances)
beta <- coef(fit, s = "lambda.min")
used <- sum((if (two) beta else beta[[1]])[-1] != 0)
writeBin(c(used, seconds, as.vector(t(chances))), file.path(args[1], "result"))
