# Reads the choices that benchmarks/real/held_out.py wrote to this folder, and prints clogit's coefficients, then their SEs.
suppressMessages(library(survival))
choices <- read.csv("choices.csv")
terms <- c(grep("^term", names(choices), value = TRUE), "offset(known)", "strata(step)")
fit <- clogit(reformulate(terms, "used"), data = choices, method = "breslow", iter.max = 200)
cat(format(c(coef(fit), sqrt(diag(vcov(fit)))), digits = 12), "\n")
