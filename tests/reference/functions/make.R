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
  "poly(t, 2, raw = T)"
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
