# Reads the choices that benchmarks/real/held_out.py wrote to this folder, and prints clogit's coefficients.
suppressMessages(library(survival))
choices <- read.csv("choices.csv")
terms <- c(grep("^term", names(choices), value = TRUE), "offset(known)", "strata(step)")
cat(format(coef(clogit(reformulate(terms, "used"), data = choices, method = "breslow")), digits = 12), "\n")
