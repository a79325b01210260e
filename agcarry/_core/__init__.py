"""The one likelihood and its solver. Arrays only: no pandas, printing or files."""
