# Reads the steps that benchmarks/real/speed.py wrote to this folder, and prints the seconds of one fit.
suppressMessages(library(survival))
steps <- read.csv("steps.csv")
taken <- replicate(5, sum(system.time(
  clogit(used ~ forest + length + log(length) + strata(step), data = steps)
)[c("user.self", "sys.self")]))
cat(min(taken), "\n")
