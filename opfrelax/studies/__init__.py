"""Many scenarios into one table."""
