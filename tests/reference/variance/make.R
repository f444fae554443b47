# Writes data.csv and expected.jsonl. Run in this folder: Rscript make.R
library(glmmTMB); library(nlme); library(jsonlite)
set.seed(1)
n <- 360
d <- data.frame(g = rep(1:40, each = 9), h = sample(12, n, TRUE), x = round(rnorm(n), 4),
                z = round(runif(n, 10, 14), 4), w = round(runif(n, 0.5, 2), 4))
d$site <- c("a", "b", "c")[d$g %% 3 + 1]
noise <- rnorm(n) * c(a = 0.5, b = 1, c = 2)[d$site] * exp(0.3 * (d$z - 12))
d$y <- round(1 + d$x * (1 + 0.6 * rnorm(40)[d$g]) + rnorm(40)[d$g] + rnorm(12)[d$h] + noise, 4)
write.csv(d, "data.csv", row.names = FALSE)

lines <- character()
record <- function(...) lines <<- c(lines, toJSON(list(...), auto_unbox = TRUE, digits = 10))

# This version of glmmTMB models the log variance. From 1.1.10 on it is the log standard deviation.
stopifnot(packageVersion("glmmTMB") < "1.1.10")
for (random in c("(1 | g)", "(1 + x | g)", "(1 | g) + (1 | h)", "(1 + x | g) + (1 | h)", "1"))
  for (variance in c("~ site", "~ site + z", "~ site * x")) {
    formula <- paste("y ~ x + z +", random)
    fit <- glmmTMB(as.formula(formula), d, dispformula = as.formula(variance))
    record(peer = "glmmTMB", formula = formula, variance = variance, reml = FALSE,
           llf = c(logLik(fit)), fixef = unname(fixef(fit)$cond), gamma = unname(fixef(fit)$disp))
  }

functions <- list("~ site" = varIdent(form = ~ 1 | site), "~ z" = varExp(form = ~ z),
                  "~ site + z" = varComb(varIdent(form = ~ 1 | site), varExp(form = ~ z)))
for (variance in names(functions)) for (method in c("ML", "REML")) for (weighted in c(FALSE, TRUE)) {
  weights <- functions[[variance]]
  if (weighted && variance == "~ site + z") next
  if (weighted) weights <- varComb(weights, varFixed(~ I(1 / w)))
  fit <- lme(y ~ x + z, d, ~ x | g, weights = weights, method = method,
             control = lmeControl(msTol = 1e-12, msMaxIter = 500, maxIter = 500))
  record(peer = "nlme", formula = "y ~ x + z + (1 + x | g)", variance = variance,
         reml = method == "REML", weighted = weighted, llf = c(logLik(fit)),
         fixef = unname(fixef(fit)), se = unname(sqrt(diag(vcov(fit)))),
         sd = unname(attr(fit$residuals, "std")[1:6]))
}
writeLines(lines, "expected.jsonl")
