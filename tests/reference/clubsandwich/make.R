# Writes data.csv, and expected.json: clubSandwich's CR2 errors, degrees of freedom and tests.
suppressMessages({library(lme4); library(nlme); library(clubSandwich)})
set.seed(7)
g <- rep(1:9, c(2, 4, 9, 14, 20, 33, 60, 110, 170))
n <- length(g)
d <- data.frame(g = g, s = sort(100 * g + sample(12, n, TRUE, 1:12)), t = sequence(table(g)), arm = g %% 2,
                x = round(rnorm(n) + rnorm(9)[g], 2), f = sample(c("a", "b", "c"), n, TRUE),
                w = round(exp(rnorm(n)), 2))
d$y <- round(with(d, x + (f == "b") + 2 * rnorm(9)[g] + 0.7 * rnorm(9)[g] * x +
                    rnorm(912)[s] + as.numeric(arima.sim(list(ar = 0.7), n)) +
                    rnorm(n) * abs(x) / 2), 3)
write.csv(d, "data.csv", row.names = FALSE)
d$v <- 1 / d$w
fixed <- y ~ x + arm + f
by_lmer <- function(random, reml = TRUE) list(
  random = random, reml = reml,
  fit = lmer(as.formula(paste("y ~ x + arm + f +", random)), d, REML = reml,
             control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))))
# clubSandwich takes no weights from lmer, so those fits are nlme's.
tight <- lmeControl(maxIter = 500, msMaxIter = 500, niterEM = 200)
cases <- list(
  by_lmer("(1 | g)"), by_lmer("(1 | g)", FALSE), by_lmer("(x | g)"), by_lmer("(x || g)"),
  by_lmer("(1 | g/s)"), by_lmer("(x | g) + (1 | g:s)"),
  list(random = "(1 | g)", weights = "w", fit = lme(fixed, d, ~ 1 | g, weights = varFixed(~v), control = tight)),
  list(random = "(x | g)", weights = "w", fit = lme(fixed, d, ~ x | g, weights = varFixed(~v), control = tight)),
  list(random = "(1 | g/s)", weights = "w", fit = lme(fixed, d, ~ 1 | g/s, weights = varFixed(~v), control = tight)),
  list(random = "(1 | g)", ar1 = TRUE, fit = lme(fixed, d, ~ 1 | g, corAR1(form = ~ t | g), control = tight)),
  list(random = "1", ar1 = TRUE, fit = gls(fixed, d, corAR1(form = ~ t | g))),
  list(random = "1", fit = lm(fixed, d)))
results <- lapply(cases, function(case) {
  fit <- case$fit
  v <- if (inherits(fit, "lm")) vcovCR(fit, seq_len(n), "CR2") else vcovCR(fit, type = "CR2")
  table <- coef_test(fit, v)
  contrast <- linear_contrast(fit, v, rbind(c(0, 1, 0, -1, 0)))
  joint <- Wald_test(fit, diag(5)[c(2, 4, 5), ], v, test = "HTZ")
  c(case[names(case) != "fit"], list(
    se = table$SE, ddf = table$df_Satt, contrast = c(contrast$SE, contrast$df),
    joint = c(joint$Fstat, joint$df_denom)))
})
writeLines(jsonlite::toJSON(results, digits = 8, auto_unbox = TRUE), "expected.json")
