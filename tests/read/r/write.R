# Writes the files beside it: Rscript write.R
trial <- data.frame(dose = rep(c(1, 2, 10), 8), y = round(rep(c(0, 0, 5), 8) + sin(1:24), 3))
trial$arm <- factor(rep(c("low", "high"), 12), c("low", "high"), ordered = TRUE)

helper <- function(x) x + 1
save(trial, helper, file = "function.RData")
compiled <- compiler::cmpfun(function(x) for (i in x) print(i))
builtin <- sum
save(compiled, builtin, trial, file = "bytecode.RData")
model <- lm(y ~ dose, trial)
place <- new.env()
save(model, place, trial, file = "model.RData", compress = "xz")

saveRDS(trial, "ascii.rds", ascii = TRUE, compress = FALSE)
saveRDS(trial, "ascii-2.rds", ascii = TRUE, version = 2)
save(trial, file = "ascii.RData", ascii = TRUE)

trial$far <- as.Date("2020-01-01") + c(4e6, rep(0:1, length.out = 23))
trial$early <- as.Date("2020-01-01") + c(-1e7, rep(0:1, length.out = 23))
trial$moment <- as.POSIXct("2020-01-01", tz = "UTC") + c(1e15, rep(0:1, length.out = 23))
saveRDS(trial, "dates.rds")
