"""What the solver derives from the user's forms and spaces, through Firedrake's public interface."""
