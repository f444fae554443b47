# Simulates an unbalanced trial, and takes marginal means and their pairs with emmeans.
suppressMessages({
  library(lmerTest); library(glmmTMB); library(emmeans); library(ordinal); library(survival)
  library(jsonlite)
})
emm_options(lmer.df = "satterthwaite")
set.seed(3)
n <- 240
d <- data.frame(
  g = sample(30, n, TRUE), sex = sample(c("f", "m"), n, TRUE, c(0.7, 0.3)),
  visit = sample(3, n, TRUE), age = round(runif(n, 20, 70), 1), dose = round(rexp(n) + 0.1, 2),
  smokes = rbinom(n, 1, 0.25)
)
d$arm <- c("a", "b", "c")[sample(3, 30, TRUE)][d$g]
eta <- with(d, 0.7 * (arm == "b") - 0.5 * (arm == "c") * (sex == "m") + 0.02 * (age - 45) +
  0.3 * log(dose) + 0.4 * smokes + 0.6 * rnorm(30)[g])
d$y <- round(eta + rnorm(n), 3)
d$ill <- rbinom(n, 1, plogis(eta))
d$count <- rpois(n, d$dose * exp(eta))
d$grade <- 1 + findInterval(eta + rlogis(n), c(-1, 0.3, 1.5))
d$time <- ceiling(50 * rexp(n) * exp(-eta))
write.csv(d, "data.csv", row.names = FALSE)

one <- function(formula, family, terms, at = NULL, by = NULL, which = "mean", adjust = "tukey",
                rows = "g > 0", mode = "latent") {
  own <- d[eval(parse(text = rows), d), ]
  f <- as.formula(formula)
  if (family == "ordinal") own[c("grade", "g")] <- lapply(own[c("grade", "g")], factor)
  fit <- switch(family,
    gaussian = lmer(f, own),
    ordinal = clmm(f, own),
    cox = coxph(f, own, ties = "breslow"),
    glmmTMB(f, own, family)
  )
  type <- if (which == "mean" && family != "gaussian") "response" else "link"
  options <- list(fit, rev(terms), by = by, at = as.list(at), data = own, nesting = NULL)
  if (family == "ordinal") options$mode <- mode
  if (family != "gaussian") options$df <- Inf
  grid <- do.call(emmeans, options)
  # Pairs in the order of the first term, then the second.
  pairs <- if (length(terms) == 1) summary(pairs(grid, adjust = adjust), infer = TRUE, type = type)
  numbers <- function(table, skip) unname(as.matrix(as.data.frame(table)[-seq_len(skip)]))
  if (!is.null(pairs)) pairs$null <- NULL
  toJSON(list(
    formula = formula, family = family, rows = rows, terms = terms,
    options = Filter(Negate(is.null), list(at = at, by = by, which = which, adjust = adjust)),
    means = numbers(summary(grid, type = type), length(c(terms, by))),
    pairs = if (!is.null(pairs)) numbers(pairs, 1 + length(by)) else list()
  ), auto_unbox = TRUE, digits = 8, na = "string")
}
writeLines(c(
  one("y ~ arm + sex + age + smokes + (1 | g)", "gaussian", "arm"),
  one("y ~ arm * sex + log(dose) + (1 | g)", "gaussian", c("arm", "sex")),
  one("y ~ arm * sex + I(age * dose) + (1 | g)", "gaussian", "arm", by = "sex", adjust = "holm"),
  one("y ~ arm * poly(age, 2) + factor(visit) + (1 | g)", "gaussian", "visit", list(age = c(30, 60))),
  one("y ~ arm * age + (1 | g)", "gaussian", "age", list(age = c(30, 45, 60), arm = "b"), adjust = "sidak"),
  one("y ~ arm * sex + (1 | g)", "gaussian", "arm", by = "sex", adjust = "none", rows = "(arm != 'c') | (sex != 'm')"),
  one("ill ~ arm + sex + age + (1 | g)", "binomial", "arm"),
  one("ill ~ arm + sex + age + (1 | g)", "binomial", "arm", which = "linear"),
  one("count ~ arm + smokes + offset(log(dose)) + (1 | g)", "poisson", "arm", list(dose = 2)),
  one("grade ~ arm + sex + age + (1 | g)", "ordinal", "arm", which = "linear"),
  one("Surv(time, ill) ~ arm + age", "cox", "arm", which = "linear")
), "expected.jsonl")
