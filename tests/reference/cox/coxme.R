# Fits the data of make.R with coxme.
library(coxme)
library(jsonlite)
d <- read.csv("data.csv")
one <- function(right, ours = right) {
  fit <- coxme(as.formula(paste("Surv(time, event) ~", right)), d, ties = "breslow")
  list(
    formula = paste("Surv(time, event) ~", ours), coef = unname(fixef(fit)),
    se = unname(sqrt(diag(as.matrix(vcov(fit))))), variance = VarCorr(fit)$g[[1]]
  )
}
write_json(list(
  one("x + z + s + f + (1 | g)"), one("x + z + (1 | g) + (1 | h)"), one("x + s + (1 + x | g)")
), "coxme.json", auto_unbox = TRUE, digits = 8)
