# Writes data.csv, and expected.jsonl: R's model matrix for each term, on data.csv and on new rows.
library(splines)
set.seed(1)
d <- data.frame(y = round(rnorm(24), 2), x = round(rnorm(24), 2), t = rep(1:6, 4),
                arm = sample(c("a", "b", "c"), 24, TRUE))
d$z <- replace(round(runif(24, 1, 9), 2), c(3, 10), NA)
write.csv(d, "data.csv", row.names = FALSE)
terms <- c(
  "ifelse(x > 0, t, -1)", "ifelse(z > 5, 'high', 'low')", "ifelse(is.na(z), 0, z)",
  "as.numeric(factor(arm))", "as.integer(3 * x)", "as.numeric(z > 4)",
  "relevel(factor(arm), ref = 'b')", "relevel(factor(t), ref = '3')",
  "I(t %in% c(1, 2))", "I(x * t %in% 2:4)", "I(!arm %in% c('a', 'c'))", "I(t %% 2 + t %/% 4)",
  "I(x > 0 & t > 2 | t == 1)", "I((x > 0) - (z > 4))", "I(-(x > 0))", "I(!(z > 4) & x > -9)",
  "I((x - mean(x)) / sd(x))", "I(x - median(z, na.rm = TRUE))", "I((t - min(t)) / max(t, x))",
  "pmin(x, 0.5)", "pmax(x, z - 5, 0)", "log(z, 3)", "log(z, base = 2)", "log2(t)", "log10(z)",
  "cut(x, 3)", "cut(t, c(0, 2, 6))", "cut(t, c(1, 3, 7), right = F)",
  "cut(x, quantile(x), include.lowest = T)", "cut(t, c(0, 3, Inf), labels = c('v', 'u'))",
  "poly(t, 2, raw = T)",
  "I(2 * t %% 4)", "I(3 * t %/% 2)", "I(12 / t %% 7 * x)", "I((2 * t) %% 4)", "I(-t %% 4)",
  "I(-t^2 %/% 3)", "I(2^-t * 3 %% 2)", "I(2^t^0.5)", "I(x * t %% 4 %/% 2)", "I(t %% (2 * 2) * x)",
  "I(x * t %% 3 %in% 1:2 * 2)", "I(x / 2 * t %in% 2:3)", "I(!t %% 2 == 0 & x > 0)", "I(!t - 1)",
  "I(t %in% -1:2)", "I(t %in% 1:2 + 1)", "I(t %in% (1:2 + 1))", "I(t %in% (2 * 1:2))",
  "I(t %in% 2^1:4)", "I(t %in% 1.5:4 + x)", "I(t %in% c(1:2, 6:5))", "I(t %in% 4:max(t))",
  "I(t %in% (c(1, 2) * 2))", "I(t %in% (c(1, 2) + c(2, 3)))", "I(-t %in% -c(1, 2))",
  "I(x + z %in% c(NA, 1))", "I(x + z %in% 1:9)", "pmin(z, 5, na.rm = TRUE)",
  "I(x * 2 %in% 1:3)",
  "I(t == '1')", "I('2' != t)", "I(t / 4 == '0.5')", "I(t %in% c('1', 3))", "I(factor(t) == 2)",
  "I(factor(t) == '2')", "I(ifelse(t > 3, '1', 'b') == 1)", "I(ifelse(t > 3, '1', 'b') %in% 1:2)",
  "factor(arm, c('c', 'b', 'a'))", "factor(t, 6:1)", "factor(t, levels = c(6:4, 1:3))",
  "factor(t %% 2, c('1', '0'))", "factor(arm, c('c', 'b', 'a'), c('u', 'v', 'w'))",
  "factor(arm, labels = c('u', 'v', 'u'))", "as.numeric(factor(t, 6:1))",
  "relevel(factor(arm), 2)", "relevel(factor(t), ref = 3)", "relevel(factor(10 * t), ref = 2)",
  "relevel(relevel(factor(arm), 'b'), 'c')", "as.numeric(relevel(factor(arm), 3))",
  "as.numeric(relevel(factor(t), '3'))", "relevel(cut(t, 3), 2)",
  "cut(t, 0:3 * 2)", "cut(t, c(0, 1, 3) * 2)", "cut(t, c(1, 3, 6), NULL, TRUE, FALSE)",
  "cut(x, quantile(x, 0:2 / 2), include.lowest = TRUE)", "scale(x, FALSE)", "scale(x, 1, 2)",
  "x + (t - x)",
  "bs(x, df = 5, Boundary.knots = c(-4, 4))", "bs(x, 5, NULL, 2, FALSE, c(4, -4))",
  "bs(x, df = 5, Boundary.knots = c(-1, 1))", "bs(x, knots = c(0.5, -0.5))", "bs(t, knots = 3)",
  "bs(t, knots = 3:4, degree = 1)", "ns(t, knots = 4:3)", "ns(x, 3, NULL, FALSE, c(-3, 3))"
)
curves <- c("ns(x, df = 1)", "ns(x, df = 4)", "ns(t, knots = c(2, 4))", "bs(x, df = 5)",
            "ns(x, df = 3, Boundary.knots = c(-1, 1))")
new <- data.frame(x = c(-4, 0.1, 3), t = c(0, 2.5, 9))
expected <- lapply(c(terms, curves), function(term) {
  frame <- model.frame(reformulate(term), d)
  matrix <- model.matrix(terms(frame), frame)[, -1, drop = FALSE]
  beyond <- if (term %in% curves) suppressWarnings(model.matrix(terms(frame), new))[, -1, drop = FALSE]
  list(term = term, rows = as.integer(rownames(matrix)) - 1, values = unname(matrix),
       levels = levels(frame[[1]]), beyond = unname(beyond))
})
writeLines(sapply(expected, jsonlite::toJSON, digits = 12, null = "null"), "expected.jsonl")
