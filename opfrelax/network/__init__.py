"""Components, their validation, and the per-unit arrays made from them. Knows no solver."""
