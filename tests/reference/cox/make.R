# Simulates survival times with many ties, and fits them with coxph and glmnet.
library(survival)
library(glmnet)
library(jsonlite)
set.seed(2)
n <- 360
d <- data.frame(
  g = rep(1:30, each = 12), h = sample(12, n, TRUE), visit = rep(1:3, 120),
  x = round(rnorm(n), 3), f = sample(c("a", "b", "c"), n, TRUE),
  o = round(rnorm(n, 0, 0.3), 3), w = sample(3, n, TRUE)
)
d$z <- round(50 + 10 * (0.6 * d$x + rnorm(n)), 2)
d$s <- round(rnorm(30), 3)[d$g]
eta <- with(d, 0.6 * x - 0.03 * z + 0.3 * s + 0.5 * (f == "b") + o + 0.7 * rnorm(30)[g] +
  0.4 * rnorm(30)[g] * x + 0.4 * rnorm(12)[h])
due <- 30 * (rexp(n) * exp(-eta))^0.7
end <- runif(n, 0, 200)
d$time <- ceiling(pmin(due, end))
d$event <- 1 * (due <= end)
write.csv(d, "data.csv", row.names = FALSE)

one <- function(right, weighted = FALSE) {
  formula <- as.formula(paste("Surv(time, event) ~", right))
  d$case <- if (weighted) d$w else 1
  environment(formula) <- environment()
  fit <- coxph(formula, d, case, ties = "breslow", robust = FALSE, model = TRUE)
  curves <- summary(survfit(fit, d[1:3, ], ctype = 1, stype = 2), times = c(5, 30, 100))$surv
  list(
    formula = paste("Surv(time, event) ~", right), weighted = weighted, llf = fit$loglik[2],
    coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), bic = BIC(fit),
    concordance = fit$concordance[["concordance"]], survival = t(curves),
    resid = unname(residuals(fit)[1:10])
  )
}
fits <- list(one("x + z + s + f"), one("x * f + offset(o)"), one("f + visit"), one("x + z", TRUE))
x <- as.matrix(d[c("x", "z", "s", "o", "w", "visit")])
path <- glmnet(scale(x), Surv(d$time, d$event), "cox", lambda = c(0.15, 0.08, 0.03, 0.01),
               standardize = FALSE, thresh = 1e-14)
lasso <- list(lam = n * path$lambda, coef = t(as.matrix(path$beta) / apply(x, 2, sd)))
write_json(list(coxph = fits, glmnet = lasso), "expected.json", auto_unbox = TRUE, digits = 8)
