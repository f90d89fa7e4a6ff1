# Reads the arrays that benchmarks/lasso.py wrote to this folder, writes the path, and prints the seconds.
suppressMessages(library(glmnet))
read <- function(name) readBin(name, "double", file.size(name) / 8)
z <- read("z")
x <- matrix(read("x"), nrow = length(z))
taken <- system.time(
  fit <- cv.glmnet(x, z, family = "poisson", offset = log(read("tau")), foldid = read("fold") + 1,
                   lambda = read("lambda"), standardize = FALSE)
)
writeBin(as.vector(as.matrix(fit$glmnet.fit$beta)), "theta")
cat(taken[["user.self"]] + taken[["sys.self"]], "\n")
