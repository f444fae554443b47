# Writes data.csv, and expected.jsonl: nlme's fits of it, with gaps and with irregular times.
library(nlme)
set.seed(3)
d <- data.frame(g = rep(1:18, each = 9), t = rep(1:9, 18), x = round(rnorm(162), 2), w = sample(3, 162, TRUE))
d$day <- round(ave(rexp(162, 0.2) + 0.5, d$g, FUN = cumsum), 2)
series <- function(phi) c(replicate(18, arima.sim(list(ar = phi), 9)))
d$y <- round(d$x + rnorm(18)[d$g] + 0.4 * rnorm(18)[d$g] * (d$t - 5) + series(0.6), 3)
d$flip <- round(d$x + rnorm(18)[d$g] + series(-0.5), 3)
d <- d[-sample(162, 25), ]
write.csv(d, "data.csv", row.names = FALSE)
out <- list()
for (response in c("y", "flip")) for (random in c("", "1", "t")) for (kind in c("AR1", "CAR1"))
  for (method in c("ML", "REML")) for (weighted in c(FALSE, if (random == "1") TRUE)) {
    if (response == "flip" && (kind == "CAR1" || random == "t")) next
    correlation <- if (kind == "AR1") corAR1(0.2, ~ t | g) else corCAR1(0.7, ~ day | g)
    fixed <- reformulate(c("x", "t"), response)
    weights <- if (weighted) varFixed(~ I(1 / w))
    fit <- if (random == "") gls(fixed, d, correlation, method = method) else
      try(lme(fixed, d, as.formula(paste("~", random, "| g")), correlation, weights, method = method,
          control = lmeControl(msMaxIter = 1000, msMaxEval = 5000)))
    if (inherits(fit, "try-error")) next  # lme stops at a singular optimum
    out[[length(out) + 1]] <- list(
      formula = paste(response, "~ x + t", if (random != "") paste("+ (", random, "| g)")),
      kind = kind, reml = method == "REML", weights = if (weighted) "w", llf = c(logLik(fit)),
      phi = unname(coef(fit$modelStruct$corStruct, unconstrained = FALSE)), scale = fit$sigma^2)
  }
writeLines(sapply(out, jsonlite::toJSON, digits = 10, auto_unbox = TRUE, null = "null"), "expected.jsonl")
