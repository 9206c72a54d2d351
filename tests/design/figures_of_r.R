# Writes figures_of_r.json from the synthetic sample of test_against_r.py. From this folder:
#   python test_against_r.py | Rscript figures_of_r.R > figures_of_r.json
suppressMessages(library(survey))
people <- read.csv(file("stdin"))
figures <- list()
both <- function(x) c(as.numeric(coef(x)), as.numeric(SE(x))^2)
by_area <- function(design, statistic, column = ~y) {
  svyby(column, ~area, design, statistic, covmat = TRUE)
}
less_first <- function(areas) {
  both(svycontrast(areas, lapply(2:4, function(at) replace(c(-1, 0, 0, 0), at, 1))))
}

first_stage <- svydesign(~town, strata = ~stratum, weights = ~w, data = people, nest = TRUE)
stages <- list(
  one = first_stage,
  two = svydesign(~town + street, strata = ~stratum, fpc = ~towns + streets, weights = ~w, data = people, nest = TRUE),
  three = svydesign(~town + street + id, strata = ~stratum, fpc = ~towns + streets + homes, data = people, nest = TRUE),
  calibrated = postStratify(first_stage, ~sex, data.frame(sex = c("f", "m"), Freq = c(9000, 8000))),
  jackknife = as.svrepdesign(first_stage, type = "JKn", mse = TRUE)
)
for (name in names(stages)) {
  design <- stages[[name]]
  figures[[paste(name, "mean")]] <- both(svyby(~y, ~area, design, svymean))
  figures[[paste(name, "total")]] <- both(svyby(~y, ~area, design, svytotal))
  # Differences from the totals, whose covariances svytotal gives for every kind of design.
  for (a in 1:4) {
    design$variables[[paste0("n", a)]] <- as.numeric(people$area == a)
    design$variables[[paste0("y", a)]] <- people$y * (people$area == a)
  }
  totals <- svytotal(~ y1 + y2 + y3 + y4 + n1 + n2 + n3 + n4, design, return.replicates = FALSE)
  contrasts <- function(pattern, areas) {
    both(svycontrast(totals, lapply(areas, function(a) str2lang(gsub("#", a, pattern)))))
  }
  figures[[paste(name, "less all")]] <-
    contrasts("y# / n# - (y1 + y2 + y3 + y4) / (n1 + n2 + n3 + n4)", 1:4)
  figures[[paste(name, "less first")]] <- contrasts("y# / n# - y1 / n1", 2:4)
  figures[[paste(name, "first two")]] <- contrasts("(y1 + y2) / (n1 + n2)", 1)
}
figures[["jackknife less first"]] <- less_first(by_area(stages$jackknife, svymean))
figures[["one less first"]] <- less_first(by_area(first_stage, svymean))

lone <- people[people$stratum != 2 | people$town == 1, ]
for (rule in c("adjust", "average", "certainty")) {
  options(survey.lonely.psu = rule)
  design <- svydesign(~town, strata = ~stratum, weights = ~w, data = lone, nest = TRUE)
  figures[[paste("lonely", rule)]] <- c(both(svytotal(~y, design)), both(svymean(~y, design)))
}

# The at-risk-of-poverty rate, linearized as in Deville (1999) and Osier (2009), with Gaussian
# kernel densities at a bandwidth for the sample's size.
w <- weights(first_stage)
y <- people$y
median <- as.numeric(coef(svyquantile(~y, first_stage, 0.5, qrule = "hf2", ci = FALSE)))
line <- 0.6 * median
width <- 0.9 * min(sd(y), IQR(y) / 1.34) * (sum(w)^2 / sum(w^2))^-0.2
density <- function(at, inside) weighted.mean(dnorm(at, y, width), w * inside)
of_line <- -0.6 * ((y <= median) - 0.5) / (sum(w) * density(median, 1))
rates <- sapply(c(lapply(1:4, function(a) people$area == a), list(y > -Inf)), function(inside) {
  rate <- weighted.mean(y < line, w * inside)
  own <- inside * ((y < line) - rate) / sum(w * inside)
  variance <- function(z) as.numeric(SE(svytotal(z, first_stage)))^2
  c(rate, variance(own + density(line, inside) * of_line), variance(own))
})
figures[["poverty"]] <- as.numeric(t(rates))

rows <- sapply(figures, function(x) paste(sprintf("%.12g", x), collapse = ", "))
cat("{\n", paste0(' "', names(rows), '": [', rows, "]", collapse = ",\n"), "\n}\n", sep = "")
