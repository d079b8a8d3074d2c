"""`build` and `Model`: a relaxation to which users add their own constraints and costs."""
