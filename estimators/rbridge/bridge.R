# Call `f`, and return its value, its error message (or none) and its warnings.
guarded <- function(f, arguments) {
  seen <- character()
  describe <- function(condition) {
    call <- conditionCall(condition)
    where <- if (is.call(call) && is.name(call[[1]])) paste0(" (in ", call[[1]], ")") else ""
    paste0(trimws(conditionMessage(condition)), where)
  }
  outcome <- tryCatch(
    withCallingHandlers(
      list(do.call(f, arguments, quote = TRUE), character()),
      warning = function(w) {
        seen <<- union(seen, describe(w))
        invokeRestart("muffleWarning")
      }
    ),
    error = function(e) list(NULL, describe(e))
  )
  c(outcome, list(seen))
}

used <- new.env()
tracing <- FALSE

note_file <- function(paths, open = "") {
  use <- if (is.character(open) && any(grepl("^[wa]", open))) "written" else "named"
  for (path in if (is.character(paths)) paths[!is.na(paths) & nchar(paths, "bytes") < 4000]) {
    used[[paste(use, getwd(), path)]] <- c(.Internal(path.expand(path)), use, getwd())
  }
}

# Have base R note each file that it opens. Packages' compiled readers first expand their paths.
trace_files <- function() {
  if (tracing) {
    return(invisible())
  }
  tracing <<- TRUE
  for (name in c("file", "gzfile", "bzfile", "xzfile", "unz", "normalizePath", "path.expand")) {
    traced <- get(name, baseenv())
    given <- intersect(c("description", "path", "open"), names(formals(traced)))
    body(traced) <- call("{", as.call(c(note_file, lapply(given, as.name))), body(traced))
    unlockBinding(name, baseenv())
    assign(name, traced, baseenv())
    lockBinding(name, baseenv())
  }
}

# The files noted since the last call, but for R's own and its packages'.
files_used <- function() {
  files <- unname(as.list(used, all.names = TRUE))
  rm(list = ls(used, all.names = TRUE), envir = used)
  installed <- paste0(c(R.home(), .libPaths(), tempdir()), "/")
  Filter(function(file) !any(startsWith(file[1], installed)), files)
}

# A path without its "." and ".." steps.
plain_path <- function(path) {
  steps <- character()
  for (step in strsplit(gsub("/+", "/", path), "/", fixed = TRUE)[[1]]) {
    back <- step == ".." && length(steps) && steps[length(steps)] != ".."
    if (back) steps <- steps[-length(steps)] else if (step != ".") steps <- c(steps, step)
  }
  paste(steps, collapse = "/")
}

# The name in `helpers` of the file at `path`, or NULL. `here` is the folder that chdir has set.
helper_name <- function(helpers, path, here) {
  exact <- intersect(c(plain_path(file.path(here, path)), plain_path(path)), names(helpers))
  if (length(exact)) {
    return(exact[1])
  }
  alike <- Filter(function(name) basename(name) == basename(path), as.character(names(helpers)))
  if (file.exists(path)) {
    text <- trimws(paste(readLines(path, warn = FALSE, encoding = "UTF-8"), collapse = "\n"))
    alike <- Filter(function(name) trimws(helpers[[name]]) == text, alike)
  } else {
    alike <- alike[endsWith(path, paste0("/", alike))]
  }
  if (length(alike)) alike[1]
}

# Run `text` in an environment of its own, where source() reads `helpers`, a list of texts by path.
# What they define stays in that environment, so two plug-ins never share a helper's functions.
run_source <- function(text, helpers) {
  outer <- new.env(parent = globalenv())
  scope <- new.env(parent = outer)
  here <- "."
  home <- getwd()
  run_file <- function(file, envir, chdir, ...) {
    name <- if (is.character(file)) helper_name(helpers, file, here)
    if (is.null(name)) {
      result <- base::source(file, local = envir, chdir = chdir, ...)
      if (is.character(file)) {
        warning(
          "the use of ", file, " cannot be noticed in the text, so it does not travel to other ",
          "nodes; give source() its path as one string",
          call. = FALSE
        )
      }
      return(invisible(result))
    }
    before <- here
    on.exit(here <<- before)
    if (chdir) {
      here <<- dirname(name)
      # The data files beside a helper are in the plug-in's copy, which is the working directory.
      if (dir.exists(beside <- file.path(home, here))) {
        previous <- setwd(beside)
        on.exit(setwd(previous), add = TRUE)
      }
    }
    value <- eval(parse(text = helpers[[name]], encoding = "UTF-8"), envir)
    invisible(list(value = value, visible = FALSE))
  }
  outer$source <- function(file, local = FALSE, ..., chdir = FALSE) {
    envir <- if (is.environment(local)) local else if (isTRUE(local)) parent.frame() else scope
    if (missing(file)) base::source(local = envir, ...) else run_file(file, envir, chdir, ...)
  }
  outer$sys.source <- function(file, envir = scope, chdir = FALSE, ...) run_file(file, envir, chdir)
  eval(parse(text = text, encoding = "UTF-8"), scope)
  scope
}

# Add `table`, a data frame for model formulas, and each exposure's `window`, its first and last lag.
# An exposure is a matrix column, rows by lags, which dlnm's crossbasis takes as it is.
with_table <- function(data, levels) {
  columns <- lapply(data$exposures, `[[`, "history")
  for (name in names(data$covariates)) {
    values <- data$covariates[[name]]$values
    if (name %in% names(levels)) {
      labels <- make.unique(levels[[name]]$names)
      values <- droplevels(factor(values, seq_along(labels) - 1, labels))
    }
    columns[[name]] <- values
  }
  columns <- c(columns, data[c("outcome", "offset")])
  rows <- seq_along(data$outcome)
  data$table <- structure(
    columns,
    names = make.unique(names(columns)), row.names = rows, class = "data.frame"
  )
  data$exposures <- lapply(data$exposures, function(x) c(x, list(window = range(x$lags))))
  data
}
