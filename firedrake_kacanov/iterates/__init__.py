"""The values that the parts of a solve hand to each other, and the residual that gives them."""
