# Writes data.csv, and expected.json: lmerTest's degrees of freedom and tests, and lme4's extras.
suppressMessages(library(lmerTest))
set.seed(4)
n <- 130
d <- data.frame(g = sample(9, n, TRUE, 1:9 + 2), h = sample(6, n, TRUE), s = sample(3, n, TRUE),
                x = round(rnorm(n), 2), f = sample(c("a", "b", "c"), n, TRUE), w = sample(3, n, TRUE))
d$arm <- d$g %% 2
d$y <- round(with(d, x + (f == "b") + rnorm(9)[g] + 0.7 * rnorm(9)[g] * x + rnorm(6)[h] +
                    0.8 * rnorm(27)[3 * (g - 1) + s] + rnorm(n)), 3)
write.csv(d, "data.csv", row.names = FALSE)
control <- lmerControl("bobyqa", check.conv.singular = "ignore", optCtrl = list(rhoend = 1e-10))
fits <- list()
for (random in c("(1 | g)", "(x | g)", "(x || g)", "(1 | g) + (1 | h)", "(1 | g/s)", "(x | g) + (1 | h)",
                 "(x | h)", "(1 | g) + (1 | w)"))
  for (reml in c(TRUE, FALSE)) for (weighted in c(FALSE, if (random == "(1 | g)") TRUE)) {
    formula <- paste("y ~ x + arm + f +", random)
    fit <- lmer(as.formula(formula), d, REML = reml, control = control, weights = if (weighted) w)
    table <- coef(summary(fit))
    variances <- attr(ranef(fit)$g, "postVar")
    fits[[length(fits) + 1]] <- list(
      formula = formula, reml = reml, weights = if (weighted) "w", ddf = unname(table[, "df"]),
      p = unname(table[, 5]), singular = isSingular(fit),
      joint = unname(unlist(contest(fit, diag(5)[3:5, ])[c("DenDF", "F value", "Pr(>F)")])),
      contrast = unname(unlist(contest1D(fit, c(0, 1, 0, -1, 0), rhs = 0.5)[c("df", "Pr(>|t|)")])),
      sd = if (is.array(variances)) sqrt(variances[1, 1, ]))
  }
ml <- function(formula) lme4::lmer(formula, d, REML = FALSE, control = control)
table <- anova(ml(y ~ x + (1 | g)), ml(y ~ x + f + (1 | g)), ml(y ~ x + f + (x | g)))
writeLines(jsonlite::toJSON(list(fits = fits, anova = unname(as.matrix(table))), digits = 10,
                            auto_unbox = TRUE, null = "null", na = "null"), "expected.json")
