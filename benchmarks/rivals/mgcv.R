# The reference values of tests/inference/test_smoothing.py:
#   python -m tests.inference.smooth_design | Rscript benchmarks/rivals/mgcv.R
suppressMessages(library(mgcv))
rows <- read.csv(file("stdin"))
knots <- list(hump = c(-3, -1.6, -1, -0.6, -0.3, 0, 0.3, 0.6, 1, 1.6, 3),
              step = c(0, 40, 100, 180, 280, 400, 550, 750, 1000), hour = seq(0, 24, 2))
fit <- gam(z ~ s(hump, bs = "cr", k = 11) + s(step, bs = "cr", k = 9) + s(hour, bs = "cc", k = 13) + plain,
           offset = log(tau), family = poisson, data = rows, knots = knots, method = "REML")
base <- data.frame(hump = 0, step = 0, hour = 0, plain = 0)
points <- list(hump = c(-2.5, -1, 0.5, 2), step = c(150, 300, 600, 950), hour = c(3, 9, 14, 20), plain = 1)
for (name in names(points)) {
  at <- base[rep(1, length(points[[name]])), ]
  at[[name]] <- points[[name]]
  weights <- sweep(predict(fit, at, type = "lpmatrix"), 2, predict(fit, base, type = "lpmatrix"))
  cat(name, "estimate", round(weights %*% coef(fit), 4), "se", round(sqrt(rowSums(weights %*% fit$Vp * weights)), 4), "\n")
}
cat("edf", round(summary(fit)$edf, 3), "\n")
