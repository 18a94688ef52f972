# Writes the files beside it, with R 4.2, Matrix 1.5, spam 2.9, sf 1.0, sp 1.6 and spdep 1.2: Rscript write.R
library(Matrix)
H <- matrix(c(4, 1, 0, 0, 1, 5, 2, 0, 0, 2, 6, 0, 0, 0, 0, 7), 4)
S <- Matrix(H, sparse = TRUE)
general <- as(S, "generalMatrix")
path <- list(2L, c(1L, 3L), 2L, 0L)
nb <- structure(path, class = "nb", region.id = letters[1:4])
listw <- structure(list(style = "W", neighbours = nb, weights = list(1, c(0.5, 0.5), 1, NULL)), class = c("listw", "nb"))
named <- H
dimnames(named) <- list(letters[1:4], letters[1:4])
links <- data.frame(id = 11:14, from = factor(c("a", "b", "b", "c")), to = c("b", "a", "c", "b"))
saveRDS(list(
  dense = H, named = named, dsC = S, lower = forceSymmetric(general, "L"), dgC = general,
  dgT = as(general, "TsparseMatrix"), dgR = as(general, "RsparseMatrix"), dsy = Matrix(H, sparse = FALSE),
  dsp = pack(Matrix(H, sparse = FALSE)), dge = as(Matrix(H, sparse = FALSE), "generalMatrix"), spam = spam::as.spam(H),
  frame = as.data.frame(H), summary = summary(general), pattern = as(S, "nMatrix"), identity = Diagonal(4),
  nb = nb, listw = listw, links = links, other = function(x) x
), "matrices.rds")
saveRDS(S, "sparse.rds", compress = "xz")

sites <- data.frame(
  lon = c(1.5, 2.5, 4), count = 7:9, wet = c(TRUE, FALSE, NA), soil = factor(c("clay", "sand", "clay")),
  day = as.Date(c("1970-01-02", "2000-01-01", "1969-12-31")), row.names = c("x", "y", "z"),
  time = as.POSIXct(c("1970-01-01 07:00", "1970-01-02 01:00", "1970-01-02 19:00"), tz = "Europe/Paris"))
saveRDS(sites, "sites.rds", compress = "bzip2")
saveRDS(sites, "sites-ascii.rds", ascii = TRUE, version = 2)
X <- cbind(c(1.5, 2.5, 4), c(0, 3, 1))
y <- c(5, 6, 8)
save(X, y, S, file = "workspace.RData")
lon <- c(100, 200, 300)
unnamed <- cbind(lon / 7, lat = y)
save(sites, lon, y, unnamed, file = "shadowed.RData")

dimnames(named) <- list(c(101, 205, 207, 300), c(101, 205, 207, 300))
write.csv(named, "square.csv")
write.table(named, "square.txt")
write.csv(summary(S), "summary.csv")

ends <- which(H * (1 - diag(4)) != 0, arr.ind = TRUE)
saveRDS(mat2triplet(general), "triplet.rds")
saveRDS(list(N = 4L, N_edges = 2L, node1 = 1:2, node2 = 2:3, y = c(3, 1, 4, 1)), "stan.rds")
saveRDS(ends, "ends.rds")
saveRDS(data.frame(from = as.character(c(1e5, 2e5, 2e5, 7)), to = c(2e5, 1e5, 7, 2e5)), "exponents.rds")

places <- data.frame(lon = X[, 1], lat = X[, 2], z = y)
with_sp <- places
sp::coordinates(with_sp) <- ~ lon + lat
places$time <- strptime(c("1970-01-02 06:00", "2000-07-01 01:00", NA), "%Y-%m-%d %H:%M", tz = "Europe/London")
saveRDS(list(sf = sf::st_as_sf(places[1:3], coords = 1:2), sp = with_sp, times = places), "places.rds")
saveRDS(list(
  twice = sparseMatrix(c(1, 2, 1), c(2, 1, 2), repr = "T"), named = list(from = c("a", "b"), to = factor(c("b", "a"))),
  kept = sf::st_as_sf(data.frame(a = X[, 1], b = X[, 2], X = X[, 1], x = 0, y = y), coords = 1:2)
), "awkward.rds")

grid <- spdep::cell2nb(2, 3)
spdep::write.nb.gal(grid, "spdep.gal")
spdep::write.nb.gal(grid, "spdep-new.gal", oldstyle = FALSE, shpfile = "grid", ind = "id")
spdep::write.sn2gwt(spdep::listw2sn(spdep::nb2listw(grid, style = "B")), "spdep.gwt")
spdep::nb2INLA("spdep.graph", grid)
