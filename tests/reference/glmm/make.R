# Writes data.csv, and expected.jsonl: fits by glmmTMB, glmer and glmnet.
suppressMessages({library(glmmTMB); library(lme4); library(glmnet)})
set.seed(2)
n <- 360
d <- data.frame(g = rep(1:30, each = 12), h = sample(12, n, TRUE), s = rep(1:3, 120), row = 1:n,
                x = round(rnorm(n), 2), z = round(rnorm(n), 2), f = sample(c("a", "b", "c"), n, TRUE),
                reads = sample(20:90, n, TRUE), trials = sample(2:9, n, TRUE), w = sample(3, n, TRUE))
eta <- with(d, 0.6 * x - 0.4 * z + 0.5 * (f == "b") + 0.8 * rnorm(30)[g] + 0.5 * rnorm(30)[g] * x +
              0.5 * rnorm(12)[h] + 0.4 * rnorm(90)[3 * (g - 1) + s])
d$ill <- rbinom(n, 1, plogis(eta - 0.4))
d$wins <- rbinom(n, d$trials, plogis(eta))
d$count <- rpois(n, d$reads / 30 * exp(eta))
d$wild <- rnbinom(n, size = 2, mu = d$reads / 10 * exp(eta))
write.csv(d, "data.csv", row.names = FALSE)

out <- list()
note <- function(peer, formula, family, link, fit, coef, se, ...) {
  out[[length(out) + 1]] <<- list(peer = peer, formula = formula, family = family, link = link,
    llf = c(logLik(fit)), coef = unname(coef), se = unname(se), ...)
}
random <- c("(1 | g)", "(1 + x | g)", "(1 + x || g)", "(1 | g) + (1 | h)", "(1 | g/s)", "1")
cases <- list(c("ill ~", "binomial", "logit"), c("ill ~", "binomial", "probit"),
              c("cbind(wins, trials - wins) ~", "binomial", "logit"),
              c("cbind(wins, trials - wins) ~", "binomial", "cloglog"),
              c("count ~ offset(log(reads)) +", "poisson", "log"),
              c("wild ~ offset(log(reads)) +", "negbinomial", "log"))
for (case in cases) for (term in c(random, if (case[2] == "poisson") "(1 | g) + (1 | row)")) {
  formula <- paste(case[1], "x + z + f +", term)
  family <- switch(case[2], binomial = binomial(case[3]), poisson = poisson(), nbinom2())
  fit <- glmmTMB(as.formula(formula), d, family = family)
  table <- coef(summary(fit))$cond
  note("glmmTMB", formula, case[2], case[3], fit, table[, 1], table[, 2],
       dispersion = if (case[2] == "negbinomial") 1 / sigma(fit))
}
exact <- glmerControl("bobyqa", tolPwrss = 1e-12)
for (case in list(c("ill ~ x + z + (1 + x | g)", "binomial", 1), c("count ~ x + (1 | g) + (1 | h)", "poisson", 1),
                  c("ill ~ x + z + (1 | g)", "binomial", 3), c("ill ~ x + z + (0 + x | g)", "binomial", 15))) {
  for (weighted in c(FALSE, if (case[2] == "poisson") TRUE)) {
    fit <- glmer(as.formula(case[1]), d, family = case[2], nAGQ = as.integer(case[3]), control = exact,
                 weights = if (weighted) w)
    # glmer's Hessian is by finite differences, and for counts right to two digits only.
    se <- if (case[2] == "binomial") sqrt(diag(vcov(fit))) else
      coef(summary(glmmTMB(as.formula(case[1]), d, poisson(), weights = if (weighted) w)))$cond[, 2]
    note("glmer", case[1], case[2], NULL, fit, fixef(fit), se,
         n_agq = as.integer(case[3]), weights = if (weighted) "w")
  }
}
json <- function(x) jsonlite::toJSON(x, digits = 10, auto_unbox = TRUE, null = "null")
writeLines(sapply(out, json), "expected.jsonl")

x <- as.matrix(d[c("x", "z", "s", "h", "trials", "w")])
lasso <- function(y, family, ...) {
  fit <- glmnet(scale(x), y, family, lambda = c(30, 10, 2) / n, standardize = FALSE, thresh = 1e-14, ...)
  unname(t(as.matrix(fit$beta) / apply(x, 2, sd)))
}
writeLines(json(list(binomial = lasso(d$ill, "binomial"),
                     poisson = lasso(d$count, "poisson", offset = log(d$reads)))), "glmnet.json")
