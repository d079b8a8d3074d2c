"""Solar hosting capacity: how far a new plant can rise from zero within the limits."""
