# Times one job in an installed R package: Rscript peers.R JOB FOLDER [PERMUTATIONS].
# Prints the seconds (for a test: a permutation, with its set-up left out), then the answer.
arguments <- commandArgs(trailingOnly = TRUE)
job <- arguments[1]

table_of <- function(name) {
  file <- file(file.path(arguments[2], paste0(name, ".bin")), "rb")
  on.exit(close(file))
  shape <- readBin(file, "double", 2)
  values <- matrix(readBin(file, "double", prod(shape)), shape[1], byrow = TRUE)
  colnames(values) <- paste0(name, seq_len(shape[2]))
  as.data.frame(values)
}
seconds <- function(expression) system.time(expression)[["elapsed"]]
per_permutation <- function(test) {
  count <- as.integer(arguments[3])
  if (count > 20) test(2)
  (seconds(test(count + 2)) - seconds(test(2))) / count
}

community <- table_of("community")
env <- table_of("env")
if (job == "permanova") {
  distances <- as.dist(table_of("distances"))
  diet <- factor(env[[43]])
  test <- function(n) vegan::adonis2(distances ~ diet, permutations = n)
  result <- c(per_permutation(test), test(2)$F[1])
} else if (job %in% c("axes", "subject", "selection")) {
  env[41:43] <- lapply(env[41:43], factor)
  fit <- vegan::cca(community ~ ., env[switch(job, axes = c(42, 43, 1:10), subject = 41, 1)])
  test <- function(n) vegan::permutest(fit, permutations = n, first = job == "axes")
  result <- c(per_permutation(test), if (job != "selection") test(2)$F.0)
} else if (job == "axes_of_coca") {
  fit <- cocorresp::coca(community, table_of("predictor"), n.axes = 1)
  result <- per_permutation(function(n) vegan::permutest(fit, permutations = n, verbose = FALSE))
} else if (job == "cca_bootstrap") {
  count <- as.integer(arguments[3])
  time <- seconds(for (i in seq_len(count)) {
    rows <- sample(nrow(env), replace = TRUE)
    vegan::cca(community[rows, colSums(community[rows, ]) > 0], env[rows, ])
  })
  result <- c(time / count, vegan::cca(community, env)$CCA$eig)
} else if (job %in% c("cca_test", "cca_axis_test")) {
  fit <- vegan::cca(community ~ ., env)
  test <- function(n) vegan::permutest(fit, permutations = n, first = job == "cca_axis_test")
  result <- c(per_permutation(test), test(2)$F.0)
} else if (job %in% c("dc_ca_test", "dc_ca_fit")) {
  traits <- table_of("traits")
  rownames(traits) <- names(community)
  time <- seconds(fit <- douconca::dc_CA(
    reformulate(names(env)), reformulate(names(traits)), community, env, traits,
    divideBySiteTotals = FALSE, verbose = FALSE
  ))
  test <- function(n) anova(fit, permutations = n)
  result <- if (job == "dc_ca_fit") c(time, fit$eigenvalues) else {
    c(per_permutation(test), test(2)$sites$F[1], test(2)$species$F[1])
  }
} else if (job == "coca_test") {
  fit <- cocorresp::coca(community, table_of("predictor"), n.axes = 1)
  test <- function(n) vegan::permutest(fit, permutations = n, verbose = FALSE)
  result <- c(per_permutation(test), test(2)$permstat)
} else {
  predictor <- table_of("predictor")
  time <- seconds(cv <- cocorresp::crossval(community, predictor, n.axes = 5, verbose = FALSE))
  result <- c(time, cv$CVfit)
}
cat("\n", format(result, digits = 15), "\n")
