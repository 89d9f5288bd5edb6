# Answers the random studies of bench/agreement.py with the installed R packages:
# Rscript agreement.R STUDIES.json ANSWERS.json. A question that a package refuses has no answer.
suppressMessages({
  library(vegan)
  library(permute)
})
arguments <- commandArgs(trailingOnly = TRUE)
DRAWS <- 19

frame_of <- function(columns, rows) {
  as.data.frame(lapply(columns, function(x) if (is.character(x)) factor(x) else x), row.names = rows)
}
model <- function(left, right, where) as.formula(paste(left, "~", right), env = where)
# Axes are free in sign, and RDA's in scale.
first_axis <- function(x) abs(x[, 1]) / sqrt(sum(x[, 1]^2))

design_of <- function(design) {
  control <- how(
    within = Within(design$within, constant = design$constant, mirror = design$mirror),
    minperm = 0, maxperm = 1e6
  )
  if (!is.null(design$blocks)) setBlocks(control) <- factor(design$blocks)
  if (!is.null(design$plots)) setPlots(control) <- Plots(factor(design$plots), type = design$between)
  control
}

ask <- function(study) {
  answers <- list()
  answer <- function(name, value) {
    value <- tryCatch(suppressWarnings(suppressMessages(value)), error = function(e) NULL)
    if (!is.null(value)) answers[[name]] <<- unname(drop(as.matrix(value)))
  }
  n <- nrow(study$community)
  Y <- study$community
  dimnames(Y) <- list(paste0("s", seq_len(n)), paste0("p", seq_len(ncol(Y))))
  env <- frame_of(study$env, rownames(Y))
  here <- environment()
  control <- design_of(study$design)
  # permute fails on some designs with constant = TRUE, and those studies are permuted freely.
  permutations <- tryCatch(
    shuffleSet(n, DRAWS, control, check = FALSE), error = function(e) shuffleSet(n, DRAWS)
  )
  permutations <- matrix(permutations, ncol = n)
  answer("permutations", permutations)
  answer("arrangements", numPerms(n, control))

  tests <- function(test, column) {
    answer("F", test(NULL)$F[1])
    answer("df", test(NULL)$Df[1])
    answer("null F", attr(test(NULL), "F.perm"))
    for (by in c("terms", "margin")) {
      rows <- function(table) table[!rownames(table) %in% c("Residual", "Total") & table$Df > 0, ]
      answer(paste("inertia by", by), rows(test(by))[[column]])
      answer(paste("df by", by), rows(test(by))$Df)
    }
    answer("F by margin", rows(test("margin"))$F)
  }
  parts <- function(fit) {
    answer("eigenvalues", fit$CCA$eig[fit$CCA$eig > 0])
    answer("inertia", c(fit$tot.chi, sum(fit$pCCA$tot.chi), fit$CCA$tot.chi, fit$CA$tot.chi))
    answer("residual eigenvalue", fit$CA$eig[1])
    answer("LC scores", first_axis(fit$CCA$u))
    answer("WA scores", first_axis(fit$CCA$wa))
  }

  if (study$kind %in% c("cca", "rda")) {
    if (study$kind == "rda") Y <- decostand(Y, study$transform)
    formula <- model("Y", study$formula, here)
    fit <- if (study$kind == "cca") cca(formula, env) else rda(formula, env, scale = study$scale)
    parts(fit)
    answer("species scores", first_axis(fit$CCA$v))
    answer("species-environment correlation", spenvcor(fit)[1])
    answer("fitted", fitted(fit, type = "response")[1, ])
    answer("new LC scores", first_axis(predict(fit, env[n:1, ], type = "lc")))
    if (study$kind == "rda") answer("adjusted R2", RsquareAdj(fit)$adj.r.squared)
    answer("first axis F", anova(fit, first = TRUE, permutations = permutations)$F[1])
    tests(function(by) anova(fit, by = by, permutations = permutations), 2)
    alone <- if (study$kind == "cca") cca(Y) else rda(Y, scale = study$scale)
    fitted <- envfit(alone, env[c("x", "z", "f")], permutations = 0)
    answer("envfit R2 of numbers", fitted$vectors$r)
    answer("envfit R2 of a factor", fitted$factors$r)
    if (study$kind == "rda") {
      shares <- varpart(Y, ~ x + z, ~f, data = env, scale = study$scale)$part$indfract
      answer("varpart", shares$Adj.R.squared)
    } else {
      answer("DCA eigenvalue", decorana(Y)$evals.decorana[1])
    }
  } else if (study$kind == "dbrda") {
    d <- switch(study$metric,
      jaccard = vegdist(Y, "jaccard", binary = TRUE),
      chi_square = vegdist(Y, "chisq"),
      aitchison = vegdist(Y, "aitchison", pseudocount = 1),
      vegdist(Y, study$metric)
    )
    answer("distances", as.vector(d))
    # dbrda rescales distances that it takes to be too large for dissimilarities.
    d <- d / max(d)
    fit <- dbrda(model("d", study$formula, here), env)
    parts(fit)
    answer("adjusted R2", RsquareAdj(fit)$adj.r.squared)
    tests(function(by) anova(fit, by = by, permutations = permutations), 2)
    if (!grepl("Condition", study$formula)) {
      table <- adonis2(model("d", study$formula, here), env, by = NULL, permutations = permutations)
      answer("PERMANOVA", c(table$R2[1], table$F[1], table$`Pr(>F)`[1]))
    }
    for (centre in c("centroid", "median")) {
      answer(paste("distances to the", centre), betadisper(d, env$f, centre)$distances)
    }
  } else if (study$kind == "dc_ca") {
    traits <- frame_of(study$traits, colnames(Y))
    of_species <- t(replicate(DRAWS, sample(ncol(Y))))
    answer("permutations of species", of_species)
    fit <- douconca::dc_CA(
      model("", study$formula, here), model("", study$trait_formula, here), as.data.frame(Y), env,
      traits, divideBySiteTotals = study$equal_site_weights, verbose = FALSE
    )
    answer("eigenvalues", fit$eigenvalues)
    answer("inertia", fit$inertia[c("total", "traits_explain", "env_explain", "constraintsTE"), 1])
    tables <- list(
      sites = function() douconca::anova_sites(fit, permutations = permutations)$table,
      species = function() douconca::anova_species(fit, permutations = of_species)$table
    )
    for (level in names(tables)) {
      answer(paste("F of", level), tables[[level]]()$F[1])
      answer(paste("df of", level), tables[[level]]()$df)
      answer(paste("null F of", level), attr(tables[[level]](), "F.perm"))
    }
  } else {
    X <- study$predictor
    dimnames(X) <- list(rownames(Y), paste0("q", seq_len(ncol(X))))
    fit <- cocorresp::coca(Y, X, n.axes = 3, quiet = TRUE)
    answer("explained response", fit$varianceExp$Yblock / fit$totalVar$Yblock)
    answer("explained predictor", fit$varianceExp$Xblock / fit$totalVar$Xblock)
    answer("species scores", first_axis(fit$scores$species$U1))
    answer("fitted", fit$fitted$Yhat1[1, ])
    answer("leave-one-out", cocorresp::crossval(Y, X, n.axes = 3, verbose = FALSE)$CVfit)
    answer("axis ratios", permutest(fit, permutations = 2, verbose = FALSE)$permstat)
    answer("eigenvalues", cocorresp::coca(Y, X, method = "symmetric", n.axes = 3, quiet = TRUE)$lambda)
  }
  answers
}

studies <- jsonlite::fromJSON(arguments[1], simplifyDataFrame = FALSE)
answers <- lapply(seq_along(studies), function(i) {
  set.seed(i)
  failed <- function(error) list(error = paste(conditionMessage(error), "in", deparse(conditionCall(error))[1]))
  tryCatch(suppressWarnings(suppressMessages(ask(studies[[i]]))), error = failed)
})
jsonlite::write_json(answers, arguments[2], digits = NA, na = "null")
