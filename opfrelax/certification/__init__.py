"""Whether a relaxation is exact, by the theorems of Chapters 6 and 7 and by a solve."""
