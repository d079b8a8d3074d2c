"""One module a tool. Each has `solve(task)`, from the input file to an `Answer`."""
