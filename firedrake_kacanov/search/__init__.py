"""From a direction to a step: the line, the step rules and their guards."""
