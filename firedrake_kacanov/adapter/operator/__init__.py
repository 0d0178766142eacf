"""The form that takes the Jacobian's place, and the fields that it holds."""
