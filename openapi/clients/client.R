# Needs httr and jsonlite. Usage: Rscript client.R MATRIX_FILE
library(httr)
url <- Sys.getenv("LOGDET_URL", "http://localhost:8000")

call <- function(verb, path, ...) {
  response <- VERB(verb, paste0(url, path), add_headers(Authorization = paste("Bearer", Sys.getenv("LOGDET_API_KEY"))), ...)
  answer <- jsonlite::fromJSON(content(response, "text", encoding = "UTF-8"))
  if (http_error(response)) stop(answer$code, ": ", answer$detail, call. = FALSE)
  answer
}
# Without digits = NA, jsonlite rounds every number to four decimals.
post <- function(path, request) call("POST", path, body = jsonlite::toJSON(request, digits = NA), content_type_json())
show <- function(name, result) cat(name, format(result$logdet, digits = 15), "\n")

sites <- data.frame(lon = c(0, 0.123456, 2), lat = c(0, 1, 0.5))
request <- list(kernel = list(type = "rbf", lengthscale = 0.7), points = sites, shift = 0.00002)
show("points", post("/v1/logdet", request))

show("matrix", call("POST", "/v1/logdet/upload", body = list(matrix = upload_file(commandArgs(TRUE)[1]), shift = 1)))

job <- post("/v1/jobs", request)
while (is.null(job$finished_at)) {
  Sys.sleep(0.2)
  job <- call("GET", paste0("/v1/jobs/", job$id))
}
if (job$status != "succeeded") stop(job$status, ": ", job$error$detail)
show("job", job$result)

tryCatch(
  post("/v1/logdet", list(matrix = list(format = "dense", data = rbind(c(1, 2), c(2, 1))))),
  error = function(problem) cat("error", conditionMessage(problem), "\n")
)
