# Simulates scores, and fits a grid of formulas with clmm and clm.
library(ordinal)
library(jsonlite)
set.seed(1)
n <- 360
d <- data.frame(
  g = rep(1:30, each = 12), h = sample(12, n, TRUE), visit = rep(1:3, 120),
  x = round(rnorm(n), 3), f = sample(c("a", "b", "c"), n, TRUE),
  o = round(rnorm(n, 0, 0.3), 3), w = sample(3, n, TRUE)
)
d$z <- round(1 + 0.6 * d$x + rnorm(n), 3)
d$s <- round(rnorm(30), 3)[d$g]
eta <- with(d, 0.8 * x - 0.4 * z + 0.5 * s + 0.7 * (f == "b") + o + rnorm(30)[g] +
  0.7 * rnorm(30)[g] * x + 0.6 * rnorm(12)[h] + 0.7 * rnorm(90)[3 * (g - 1) + visit])
d$y <- 1 + findInterval(eta + rlogis(n), c(-2.4, -0.6, 0.6, 2.6))
write.csv(d, "data.csv", row.names = FALSE)
d$y <- factor(d$y, ordered = TRUE)
d[c("g", "h", "visit")] <- lapply(d[c("g", "h", "visit")], factor)

one <- function(right, link, weighted = FALSE) {
  formula <- as.formula(paste("y ~", right))
  d$case <- if (weighted) d$w else 1
  environment(formula) <- environment()
  if (grepl("|", right, fixed = TRUE)) {
    # In ordinal 2022.11, clmm's loglog is clm's cloglog, and the other way round.
    own <- sub("cloglog", "loglog", link)
    fit <- clmm(formula, d, case, link = own, rel.tol = 1e-12, gradTol = 1e-7, maxIter = 200)
    # The default stops up to 0.003 short, but the tight control spoils the numerical Hessian.
    errors <- sqrt(diag(vcov(clmm(formula, d, case, link = own))))
  } else {
    fit <- clm(formula, data = d, weights = case, link = link)
    errors <- sqrt(diag(vcov(fit)))
  }
  count <- length(coef(fit))
  toJSON(list(
    formula = paste("y ~", right), link = link, weighted = weighted, llf = c(logLik(fit)),
    coef = unname(coef(fit)), se = unname(errors[1:count])
  ), auto_unbox = TRUE, digits = 8)
}
rights <- c(
  "x + z + f", "x + z + s + f + (1 | g)", "x * f + offset(o) + (1 | g)", "x + s + (1 + x | g)",
  "x + f + (1 | g) + (1 | h)", "x + (1 | g) + (1 | g:visit)", "1 + (1 | g)"
)
lines <- c(sapply(c("logit", "probit"), function(link) sapply(rights, one, link)))
# With this link and more than one random effect, clmm warns that it cannot find their mode.
lines <- c(lines, sapply(rights[-(4:6)], one, "cloglog"))
writeLines(c(lines, one(rights[1], "logit", TRUE), one(rights[2], "logit", TRUE)), "expected.jsonl")
