"""Export limits for each customer that hold whichever customers export."""
