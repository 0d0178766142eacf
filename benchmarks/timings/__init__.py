"""Time and memory, each as a ratio to a stock solver's in the same run."""
