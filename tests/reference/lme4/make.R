# Simulates data.csv and writes lme4's fits of it to fits.json.
suppressMessages({library(lme4); library(jsonlite)})
set.seed(2011)
n <- 360
d <- data.frame(
  g = sample(30, n, TRUE), h = sample(12, n, TRUE), k = sample(7, n, TRUE),
  sub = sample(3, n, TRUE), leaf = sample(2, n, TRUE), junk = sample(9, n, TRUE),
  f = sample(c("a", "b", "c"), n, TRUE), e = sample(c("u", "v"), n, TRUE),
  x = rnorm(n), z = rnorm(n), u = rnorm(n), pos = rexp(n) + 0.2,
  year = sample(2001:2012, n, TRUE), w = runif(n, 0.3, 4), o = rnorm(n))
d$between <- rnorm(30)[d$g]
effect <- function(by, sd) rnorm(nlevels(factor(by)), sd = sd)[factor(by)]
psi <- matrix(c(1.5, -0.7, 0.2, 0.1, -0.7, 0.9, 0, 0.2, 0.2, 0, 0.6, -0.2, 0.1, 0.2, -0.2, 0.5), 4)
b <- matrix(rnorm(120), 30) %*% chol(psi)
d$y <- with(d, 2 + x - 0.5 * z + 0.8 * (f == "b") + 0.4 * between + rnorm(n, sd = 0.6) +
  rowSums(b[g, ] * cbind(1, x, z, u)) + effect(h, 0.8) + effect(h, 0.5) * z + effect(k, 0.6) +
  effect(paste(g, sub), 0.7) + effect(paste(g, sub, leaf), 0.5) + effect(paste(h, f), 0.6))
d$trend <- with(d, effect(g, 1) + (0.3 + effect(g, 0.2)) * (year - 2006) + x + rnorm(n, sd = 0.5))
# Noise without any spread between levels, whose variance estimates are exactly zero.
d$flat <- d$x + resid(lm(rnorm(n) ~ factor(junk) * x, d))
d$level <- d$flat + effect(d$junk, 1)
d[] <- lapply(d, function(column) if (is.double(column)) round(column, 5) else column)
write.csv(d, "data.csv", row.names = FALSE)

case <- function(ours, theirs = ours, weighted = FALSE) {
  list(ours = ours, theirs = theirs, weighted = weighted)
}
cases <- list(
  case("y ~ 1 + (1 | g)"),
  case("y ~ x + z + between + (1 | g)"),
  case("y ~ x + (x | g)"),
  case("y ~ x + z + (1 + x + z | g)"),
  case("y ~ x + z + u + (1 + x + z + u | g)"),
  case("y ~ x + z + (1 + x + z || g)"),
  case("y ~ x + (x - 1 | g)"),
  case("y ~ 0 + x + z + (1 | g)"),
  case("y ~ 0 + f + x + (1 | g)"),
  case("y ~ f * x + e + (1 | g)"),
  case("y ~ (x + z + f)^2 + (1 | g)"),
  case("y ~ log(pos) + I(x^2) + factor(sub) + (1 | g)"),
  case("y ~ poly(x, 2) + (poly(x, 2) | g)"),
  case("y ~ x + (1 + log(pos) | g)"),
  case("y ~ f + (1 + f | h)"),
  case("y ~ f + (0 + f | h)"),
  case("y ~ x + diag(0 + f | h)",
       "y ~ x + (0 + fa | h) + (0 + fb | h) + (0 + fc | h)"),
  case("y ~ x + z + (1 + x | g) + (0 + z | g)"),
  case("y ~ x + z + (1 + x | g) + (0 + z + u | g)"),
  case("y ~ x + (1 | g) + (1 | h)"),
  case("y ~ x + (1 | k) + (1 | g) + (1 | h)"),
  case("y ~ x + z + (1 | g) + (1 + z | h)"),
  case("y ~ x + z + (1 + x | g) + (1 + z || h) + (1 | k)"),
  case("y ~ x + (1 | g:sub)"),
  case("y ~ x + (1 | g/sub)", "y ~ x + (1 | g) + (1 | g:sub)"),
  case("y ~ x + (1 + x | g/sub)", "y ~ x + (1 + x | g) + (1 + x | g:sub)"),
  case("y ~ x + (1 | g/sub/leaf)", "y ~ x + (1 | g) + (1 | g:sub) + (1 | g:sub:leaf)"),
  case("y ~ x + (1 | g/sub) + (1 | h)", "y ~ x + (1 | g) + (1 | g:sub) + (1 | h)"),
  case("y ~ x + f + (1 | g) + (1 | h) + (1 | h:f)"),
  case("y ~ x + (1 + x | g)", weighted = TRUE),
  case("y ~ x + offset(o) + (1 | g)"),
  case("y ~ x + offset(2 * o) + (1 | g) + (1 | h)", weighted = TRUE),
  case("flat ~ x + (1 | junk)"),
  case("flat ~ x + (1 + x | junk)"),
  case("level ~ x + (1 + x | junk)"),
  case("level ~ x + (1 + x || junk)"),
  case("trend ~ x + I(year - 2006) + (1 + I(year - 2006) | g)"),
  case("trend ~ x + year + (1 + year | g)"))

for (level in c("a", "b", "c")) d[[paste0("f", level)]] <- as.numeric(d$f == level)
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10, maxfun = 1e5))
fit <- function(case, reml) {
  d$weight <- if (case$weighted) d$w else 1
  from <- function(start) suppressMessages(suppressWarnings(
    lmer(as.formula(case$theirs), d, REML = reml, weights = weight, control = control,
         start = start)))
  # lme4 can stall where a Cholesky pivot is zero, so the best of several starts counts.
  m <- from(NULL)
  lower <- getME(m, "lower")
  for (attempt in 1:4) {
    other <- from(ifelse(lower == 0, runif(length(lower), 0.1, 1), rnorm(length(lower), sd = 0.3)))
    if (logLik(other) > logLik(m) + 1e-7) m <- other
  }
  covariances <- Map(function(factor, block) {
    list(factor = factor, effects = I(rownames(block)), values = matrix(block, nrow(block)))
  }, names(getME(m, "cnms")), VarCorr(m))
  list(formula = case$ours, weighted = case$weighted, reml = reml, llf = c(logLik(m)),
       bic = BIC(m), scale = sigma(m)^2, singular = isSingular(m), fixef = as.list(fixef(m)),
       se = I(sqrt(diag(as.matrix(vcov(m))))), covariances = unname(covariances),
       ranef = lapply(ranef(m, condVar = FALSE), function(table) {
         list(levels = rownames(table), effects = as.list(table))
       }))
}
fits <- c(lapply(cases, fit, reml = FALSE), lapply(cases, fit, reml = TRUE))
lines <- vapply(fits, toJSON, "", auto_unbox = TRUE, digits = I(10))
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "fits.json")
