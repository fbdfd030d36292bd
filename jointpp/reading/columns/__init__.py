"""From one column's cells to numbers, times, ids or categories."""
