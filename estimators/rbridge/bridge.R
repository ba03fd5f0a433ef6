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

run_source <- function(text) {
  scope <- new.env(parent = globalenv())
  eval(parse(text = text, encoding = "UTF-8"), scope)
  scope
}
