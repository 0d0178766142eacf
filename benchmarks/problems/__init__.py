"""The problems that the scorecard, the timings and the tests share, by their physics."""
