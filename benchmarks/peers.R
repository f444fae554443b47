# Times one peer. Arguments: what to run, a data file, then the peer's own arguments.
# Prints "ready" once warm; then, for each line on stdin, runs once and prints seconds and a value.
arguments <- commandArgs(trailingOnly = TRUE)
if (arguments[1] == "export") {
  write.csv(getExportedValue("lme4", arguments[3]), arguments[2], row.names = FALSE)
  quit()
}
if (arguments[1] == "glmnet") {
  values <- readBin(arguments[2], "double", file.size(arguments[2]) / 8)
  data <- matrix(values, as.integer(sub(".doubles", "", basename(arguments[2]))))
} else data <- read.csv(arguments[2])
if (arguments[1] == "sparse") {
  suppressMessages(library(glmnet))
  part <- function(name, type) readBin(file.path(arguments[3], name), type, 1e8)
  x <- sparseMatrix(part("rows", "integer"), p = part("starts", "integer"), x = part("values", "double"),
                    index1 = FALSE)
  run <- function() length(glmnet(x, data$y, dfmax = 300)$lambda)
} else if (arguments[1] == "glmnet") {
  suppressMessages(library(glmnet))
  x <- data[, -1]
  y <- data[, 1]
  dfmax <- if (length(arguments) > 2) as.integer(arguments[3]) else ncol(x) + 1
  family <- if (all(y %in% 0:1)) "binomial" else "gaussian"
  if (length(arguments) > 3) { # the second column is the event
    y <- survival::Surv(y, x[, 1])
    x <- x[, -1]
    family <- "cox"
  }
  run <- function() length(glmnet(x, y, family, dfmax = dfmax)$lambda)
  invisible(run())
} else if (arguments[1] == "glmer") {
  suppressMessages(library(lme4))
  run <- function() c(logLik(suppressWarnings(glmer(as.formula(arguments[3]), data, arguments[4]))))
  data[] <- lapply(data, function(column) if (is.character(column)) factor(column) else column)
} else if (arguments[1] == "clmm") {
  suppressMessages(library(ordinal))
  data[c("y", "g")] <- lapply(data[c("y", "g")], factor)
  run <- function() c(logLik(clmm(as.formula(arguments[3]), data)))
} else if (arguments[1] == "coxme") {
  suppressMessages(library(coxme))
  run <- function() VarCorr(coxme(as.formula(arguments[3]), data))[[1]]
} else if (arguments[1] == "glmmTMB") {
  suppressMessages(library(glmmTMB))
  run <- function() c(logLik(glmmTMB(as.formula(arguments[3]), data, dispformula = as.formula(arguments[4]))))
  invisible(run())
} else {
  suppressMessages(library(lme4))
  run <- function() c(logLik(lmer(as.formula(arguments[3]), data, REML = FALSE)))
  invisible(lmer(Reaction ~ Days + (1 | Subject), sleepstudy))
}
cat("ready\n")
input <- file("stdin", "r")
while (length(readLines(input, 1))) {
  start <- Sys.time()
  value <- run()
  cat(as.numeric(Sys.time() - start, units = "secs"), format(value, digits = 12), "\n")
  flush(stdout())
}
