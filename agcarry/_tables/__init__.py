"""Files to DataFrames, and columns to times, events and ids."""
